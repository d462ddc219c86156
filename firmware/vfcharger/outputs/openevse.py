"""An OpenEVSE controller, driven over a UART with its serial protocol, RAPI.

One command is under way at a time, and nothing blocks on its reply. The controller may restart unnoticed,
so its state is read and its current set again on every cycle. These are the commands:
GS get state, GG get current, GU get energy, SC set current, FS sleep, FE wake, and SY heartbeat.
"""

from machine import UART

from vfcharger.outputs.paced import PacedOutput

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_POLL_CYCLE = ("GS", "GG", "GU", "SY")
# Without a heartbeat for 30 s, the controller drops to 6 A. It cannot be told to pause instead, since it
# takes 0 A for 6 A. An interval above 65 s would overflow in it.
_HEARTBEAT = "SY 30 6"
_ACKNOWLEDGE_MISSED_HEARTBEAT = "SY 165"
_UNPLUGGED, _CONNECTED, _CHARGING, _ASLEEP = 1, 2, 3, 0xFE  # the controller's states; all others are faults
_STATE_FIELD, _FLAGS_FIELD = 0, 3  # in the reply to GS, whose length differs between firmware versions
_CAR_CONNECTED_FLAG = 0x100
_COMMAND_EVERY_MS = 250
_REPLY_TIMEOUT_MS = 1000
_SILENCE_FAULT_MS = 10000
_IDLE_MILLIAMPS = 500  # an idle ammeter reads a little above zero


def _checksum(text: bytes) -> int:
    total = 0
    for byte in text:
        total ^= byte
    return total


class OpenEvse(PacedOutput):
    def __init__(self, settings: "dict[str, Any]") -> None:
        super().__init__(settings, 10)  # the controller takes whole amps, which are 10 deciamps
        self._uart = UART(settings["uart"], baudrate=115200, tx=settings["tx"], rx=settings["rx"], timeout=0)
        self._received = b""
        self._command = ""  # the one that awaits its reply
        self._sequence = self._cycle_index = self._sent_ms = self._silent_ms = 0
        self._failed = False  # after a failed command, the cycle goes on before it is tried again
        self._has_meter: bool | None = None
        self._reset_state()

    def _reset_state(self) -> None:
        self._state = _UNPLUGGED
        self._confirmed_a = 0  # the current that the controller says it offers
        self._requested_a = 0
        self._heartbeat: bool | None = None  # False on firmware that has none
        self._heartbeat_missed = False

    def run(self, elapsed_ms: int) -> None:
        if self._has_meter is False:
            self._estimate_energy(self._state == _CHARGING, elapsed_ms)
        self._update_pilot(elapsed_ms)
        self._sent_ms += elapsed_ms
        self._silent_ms = min(self._silent_ms + elapsed_ms, _SILENCE_FAULT_MS)
        lines = (self._received + (self._uart.read(64) or b"")).split(b"\r")
        self._received = lines.pop()[-48:]
        for line in lines:
            try:
                self._parse_line(line[line.rindex(b"$") :])
            except (ValueError, IndexError):
                pass  # noise: the command times out, and is sent again
        self.fault = self._silent_ms == _SILENCE_FAULT_MS or not (
            _UNPLUGGED <= self._state <= _CHARGING or self._state == _ASLEEP
        )
        self.offered_w = 0 if self.fault or self._state == _ASLEEP else self._confirmed_a * self.amp_w
        if self.fault or self._state != _CHARGING:
            self.draw_w = 0
        if self._command and self._sent_ms >= _REPLY_TIMEOUT_MS:
            self._command, self._failed = "", True
        if not self._command:
            self._send_next()

    def stop(self) -> None:
        self._send("FS")

    def _send_next(self) -> None:
        command = "" if self._failed else self._next_correction()
        if command:
            self._send(command)
        elif self._sent_ms >= _COMMAND_EVERY_MS:
            self._cycle_index = (self._cycle_index + 1) % len(_POLL_CYCLE)
            self._send(_POLL_CYCLE[self._cycle_index - 1])

    def _next_correction(self) -> str:
        """The next step towards the wanted state. Faults, and a controller switched off, are left alone."""
        amps = self._pilot_da // 10
        # Setting 0 A would give 6 A, so a pause puts the controller to sleep. It must also be asleep when
        # a missed heartbeat is acknowledged, since that restores its maximum current.
        pause = not amps or self._heartbeat_missed or (self._requested_a == amps and self._confirmed_a > amps)
        if pause and _UNPLUGGED <= self._state <= _CHARGING:
            return "FS"
        if self._heartbeat_missed:
            return _ACKNOWLEDGE_MISSED_HEARTBEAT if self._state == _ASLEEP else ""
        if amps and self._requested_a != amps:
            return "SC %d V" % amps  # whole amps, and V keeps it out of the EEPROM
        if self._heartbeat is None:
            return _HEARTBEAT
        return "FE" if self._state == _ASLEEP and not pause else ""

    def _send(self, command: str) -> None:
        self._sequence = self._sequence % 255 + 1
        text = ("$%s :%02X" % (command, self._sequence)).encode()
        self._uart.write(text + ("^%02X\r" % _checksum(text)).encode())
        self._command, self._sent_ms = command, 0

    def _parse_line(self, line: bytes) -> None:
        text, checksum = line.split(b"^")
        if _checksum(text) != int(checksum.decode(), 16):
            return
        words = text.decode().split()
        prefix = words.pop(0)
        if prefix == "$AB":  # it has booted
            self._reset_state()
        elif prefix == "$AT":  # its state has changed
            self._state = int(words[_STATE_FIELD], 16)
            self._cycle_index = 0  # older firmware sends no flags here, so ask with GS next
        elif self._command and words.pop() == ":%02X" % self._sequence:
            command, self._command, self._silent_ms = self._command, "", 0
            self._failed = prefix != "$OK"
            self._handle_reply(command, words)

    def _handle_reply(self, command: str, values: "list[str]") -> None:
        if command.startswith("SC") and (values or not self._failed):
            # A current out of the controller's range is refused, but the nearest is set.
            _, amps, _ = command.split()
            self._requested_a = int(amps)
            self._confirmed_a = int(values[0] if values else amps)
            self._failed = False
        elif command == _HEARTBEAT:
            self._heartbeat = not self._failed
        elif command == "SY":
            self._heartbeat_missed = self._failed and bool(self._heartbeat)
            self._failed = False
        elif command == "GG":
            milliamps = -1 if self._failed or self._has_meter is False else int(values[0])
            self._has_meter = milliamps >= 0
            if self._has_meter:
                self.draw_w = milliamps * self.amp_w // 1000 if milliamps > _IDLE_MILLIAMPS else 0
        elif self._failed:
            if command == "GU":
                self._has_meter = False
        elif command == "GS":
            self._state = int(values[_STATE_FIELD], 16)
            self.plugged = bool(int(values[_FLAGS_FIELD], 16) & _CAR_CONNECTED_FLAG)
            self._requested_a = 0  # so that the current is set again
        elif command == "GU" and self._has_meter:
            self.meter_j = int(values[0])  # watt-seconds of this charge
        elif command == _ACKNOWLEDGE_MISSED_HEARTBEAT:
            self._heartbeat_missed, self._requested_a = False, 0
        elif command in ("FS", "FE"):
            self._state = _ASLEEP if command == "FS" else _CONNECTED
