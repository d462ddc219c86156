"""What HTTP and Modbus share: a request at intervals, with a deadline for the whole answer."""

import select
import socket
from abc import abstractmethod
from contextlib import suppress
from threading import Lock, Timer

from valleyfill.meters import worker
from valleyfill.meters.latest import LatestReading
from valleyfill.meters.values import Numbers, Settings


class Poller(worker.Worker):
    """A socket's timeout starts anew with every byte, so a timer cuts off an answer that only drips."""

    def __init__(self, settings: Settings, readings: LatestReading) -> None:
        super().__init__(readings)
        self._settings = settings
        self._socket: socket.socket | None = None
        self._interrupted = False
        self._lock = Lock()  # so that a socket is not shut down while it is being closed

    @abstractmethod
    def _request(self, connection: socket.socket) -> tuple[Numbers, Numbers]:
        """Return kW and amps. `connection` is a duplicate, which this may wrap or close."""

    @property
    @abstractmethod
    def _keeps_connection(self) -> bool: ...

    def _read_until_stopped(self) -> None:
        try:
            while not self._stopping.is_set():
                started_s = self._readings.clock()
                self._readings.put(*self._poll())
                self._reset_back_off()
                self._stopping.wait(started_s + self._settings.poll_s - self._readings.clock())
        finally:
            self._disconnect()

    def _poll(self) -> tuple[Numbers, Numbers]:
        if self._socket and has_input(self._socket):  # the device has hung up, or has sent stray bytes
            self._disconnect()
        self._interrupted = False
        if self._socket is None:
            self._socket = socket.create_connection(
                (self._settings.host, self._settings.port), worker.TIMEOUT_S
            )
        deadline = Timer(0 if self._stopping.is_set() else worker.TIMEOUT_S, self._interrupt)
        deadline.daemon = True
        deadline.start()
        try:
            with self._socket.dup() as connection:
                return self._request(connection)
        finally:
            deadline.cancel()
            deadline.join()
            if not self._keeps_connection:
                self._disconnect()
            if self._interrupted:  # even if the part that came looks like a whole answer
                raise TimeoutError

    def _interrupt(self) -> None:
        with self._lock, suppress(OSError):
            self._interrupted = True
            if self._socket:
                self._socket.shutdown(socket.SHUT_RDWR)

    def _disconnect(self) -> None:
        with self._lock:
            if self._socket:
                self._socket.close()
            self._socket = None


def has_input(connection: socket.socket) -> bool:
    return bool(select.select([connection], [], [], 0)[0])
