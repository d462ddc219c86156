"""One serial port, with the quirks of opening, reading and closing it."""

import errno
import socket
from contextlib import suppress

import serial
from serial.tools import list_ports

from valleyfill.errors import ValleyfillError

DEFAULT_BAUD = 115200
_BITS_PER_BYTE = 10  # with start and stop
_POLL_S = 0.005
_WRITE_WAIT_S = 10
_EXAMPLES = "Ports are named like /dev/ttyACM0, COM3, /dev/ttyUSB0@57600 or socket://localhost:7000"


class PortError(ValleyfillError):
    """A port cannot be opened, or has gone away."""


def usb_models() -> dict[str, tuple[int | None, int | None]]:
    """Each USB serial port's vendor and product."""
    return {port.device: (port.vid, port.pid) for port in list_ports.comports() if port.vid is not None}


def split_baud(url: str) -> tuple[str, int]:
    """A port's name and speed, from "/dev/ttyUSB0@57600" or just the name."""
    name, _, baud = url.rpartition("@")
    return (name, int(baud)) if name and baud.isdecimal() and int(baud) else (url, DEFAULT_BAUD)


class SerialPort:
    def __init__(self, url: str) -> None:
        name, baud = split_baud(url)
        self.url = url
        self.byte_s = _BITS_PER_BYTE / baud
        try:
            # pyserial sets DTR and RTS together: USB CDC needs DTR, and RTS alone would reset an ESP32.
            self._serial = serial.serial_for_url(
                name, baud, timeout=_POLL_S, write_timeout=_WRITE_WAIT_S, exclusive=True
            )
        except (OSError, ValueError, TypeError) as error:
            raise PortError(_why_not_opened(error)) from error
        self._socket = getattr(self._serial, "_socket", None) if name.startswith("socket://") else None
        if self._socket:
            # Otherwise each small frame would wait for the acknowledgement of the one before.
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def write(self, data: bytes) -> None:
        try:
            self._serial.write(data)
        except (OSError, ValueError) as error:
            raise PortError(_why_lost(error)) from error

    def read(self) -> bytes:
        """All that has arrived, after waiting a few milliseconds for it to start."""
        try:
            first = self._serial.read(1)
            return first and first + self._read_waiting()
        except (OSError, ValueError) as error:
            raise PortError(_why_lost(error)) from error

    def _read_waiting(self) -> bytes:
        if not self._socket:
            return self._serial.read(self._serial.in_waiting)
        self._serial.timeout = 0  # a socket's in_waiting is never more than 1
        try:
            return self._serial.read(1 << 16)
        finally:
            self._serial.timeout = _POLL_S

    def close(self) -> None:
        if self._socket:
            self._socket.close()
            self._serial.is_open = False  # pyserial's own close would sleep for 0.3 s
            return
        # Setting RTS and DTR fails on a pseudo-terminal, and on a port that is gone.
        with suppress(OSError, ValueError):
            self._serial.rts = False  # first, since RTS without DTR resets an ESP32
            self._serial.dtr = False
        with suppress(OSError):
            self._serial.close()


def _why_not_opened(error: Exception) -> str:
    code = getattr(error, "errno", None) or getattr(error.__context__, "errno", None)
    if code in (errno.EBUSY, errno.EAGAIN) or "Access is denied" in str(error):  # as Windows says "busy"
        return "the port is busy. Close the terminal, editor or other valleyfill that has it open"
    if code in (errno.EACCES, errno.EPERM):
        return (
            "no permission to open the port. On Linux, join the group that owns it "
            "(sudo usermod -aG dialout $USER) and log in again"
        )
    if code == errno.ENOENT:
        return "there is no such port. Check the cable; `valleyfill boards` lists the boards that are there"
    if code == errno.ECONNREFUSED:
        return "nothing listens there. Start `valleyfill emulate`, or the serial server, first"
    if "Could not configure port" in str(error):
        return f"this is not a serial port, or not one of that speed. {_EXAMPLES}"
    if isinstance(error, ValueError) or isinstance(error.__context__, TypeError | ValueError | KeyError):
        return f"this is not a port's name. {_EXAMPLES}"
    return f"the port cannot be opened: {error}"


def _why_lost(error: Exception) -> str:
    if "filedescriptor out of range" in str(error):
        return "too many ports are open for pyserial. Put several boards on each, with RS-485"
    return f"the port has gone away ({error}). Check the cable"
