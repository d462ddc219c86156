"""The thread of a source, which tries again for as long as the run lasts."""

import logging
import ssl
from abc import ABC, abstractmethod
from threading import Event, Thread

from valleyfill.meters.latest import LatestReading, SourceError

log = logging.getLogger(__name__)

TIMEOUT_S = 5.0  # to connect, and then for a whole answer
_FIRST_RETRY_S = 0.25
_LONGEST_RETRY_S = 5.0
_JOIN_S = 0.5


class Worker(ABC):
    def __init__(self, readings: LatestReading) -> None:
        self._readings = readings
        self._stopping = Event()
        self._retry_s = _FIRST_RETRY_S
        self._thread = Thread(target=self._work, name=readings.name, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """A thread that is still resolving a name or connecting cannot be woken, and ends by itself later."""
        self._stopping.set()
        self._interrupt()
        self._thread.join(_JOIN_S)

    @abstractmethod
    def _read_until_stopped(self) -> None:
        """Connect, and deliver readings. Raises SourceError or OSError when that fails."""

    @abstractmethod
    def _interrupt(self) -> None:
        """Wake the thread from a wait for the network. Another thread calls this."""

    def _reset_back_off(self) -> None:
        self._retry_s = _FIRST_RETRY_S

    def _work(self) -> None:
        while not self._stopping.is_set():
            try:
                self._read_until_stopped()
            except Exception as error:  # whatever a library makes of a bad answer must not end the thread
                if not self._stopping.is_set():
                    self._readings.fail(_cause_of(error))
            self._stopping.wait(self._retry_s)
            self._retry_s = min(2 * self._retry_s, _LONGEST_RETRY_S)


def _cause_of(error: Exception) -> str:
    """An unknown error's own words are left out, since they may repeat a URL or a header."""
    if isinstance(error, SourceError):
        return str(error)
    if isinstance(error, ssl.SSLCertVerificationError):
        why = error.verify_message.rstrip(".")
        return f"has a certificate that is not trusted ({why}). Give its authority as ca_file in credentials"
    if isinstance(error, ssl.SSLError):
        return f"failed to speak TLS ({error.reason}). Check the url's scheme and port"
    if isinstance(error, TimeoutError):
        return "does not answer in time"
    if isinstance(error, OSError):
        return f"cannot be reached ({error.strerror or 'the connection was closed'})"
    return f"could not be read ({type(error).__name__})"
