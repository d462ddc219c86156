"""The first part of the stand-in for `machine`, on a board with a real output. It lets the host tick it.

The second part is uart.py or pins.py. The two are compiled as one module, since each module costs heap.
"""

from vfcharger import control

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    _service: Any


def _attach(charger: "Any", settings: "Any", attach: "Any" = control.attach) -> "Any":
    global _service
    _service = attach(charger, settings)
    return _service


# The boot does not hand its service out.
control.attach = _attach  # type: ignore[assignment]
del _attach


def tick(elapsed_ms: int) -> "Any":
    """Returns for how long the board will stay as it is, or -1 if it ran out of memory."""
    try:
        if elapsed_ms:
            _service.tick(elapsed_ms)
        return _service.steady_ms()
    except MemoryError:
        return -1
