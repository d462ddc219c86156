"""Which USB ports are safe to probe when the user has named none."""

from valleyfill.errors import ValleyfillError
from valleyfill.links.ports import usb_models

# MicroPython itself, Raspberry Pi and Espressif. A USB-to-serial chip could have anything behind it.
_BOARD_MAKERS = (0xF055, 0x2E8A, 0x303A)


def board_ports() -> list[str]:
    """The USB ports that belong to a maker of MicroPython boards. It is an error if there are none."""
    models = usb_models()
    ports = sorted(port for port, (vendor, _) in models.items() if vendor in _BOARD_MAKERS)
    if ports:
        return ports
    if models:
        raise ValleyfillError(
            "no MicroPython board is recognized on USB. A board behind a USB-to-serial chip, "
            f"as most ESP32s are, has to be named with --port. USB ports: {', '.join(sorted(models))}"
        )
    raise ValleyfillError(
        "no board is connected by USB. Check that the cable carries data and that the board has MicroPython, "
        "or name a port with --port"
    )
