"""An OpenEVSE controller, driven over a UART with its serial protocol, RAPI.

One command is under way at a time, and nothing blocks on its reply. The controller may restart unnoticed, so
it is polled every second, and whatever is not as wanted is then corrected. docs/wiring.md has the reasons.

Get: GG amps and volts, GC the current and its range, GS state, GU energy.
Set: SC current, SV volts, SY heartbeat, SB end the boot lock, FS sleep, FE wake, F1 press the button.
"""

from machine import UART

from vfcharger.outputs.paced import PacedOutput
from vfwire import output_faults

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

# Setting the heartbeat also counts as one, and ends a missed one without restoring the maximum current. With
# none for 30 s, the controller drops to 6 A. It cannot be told to pause instead, since it takes 0 A for 6 A.
_POLL = ("GG", "GC", "GS", "GU", "SY 30 6")
_STARTING, _CHARGING, _LAST_FAULT, _ASLEEP, _DISABLED = 0, 3, 14, 0xFE, 0xFF  # the controller's states
_CONNECTED_FLAG, _MENU_FLAG, _BOOT_LOCK_FLAG = 0x100, 0x800, 0x4000
# The voltage that the controller is told ends in one of these millivolts. It says whose a sleep is, and so
# carries the stop button through a restart of the board. If it is gone, the controller has restarted.
_BY_BUTTON_MV, _BY_BOARD_MV = 1, 2
_POLL_EVERY_MS = 1000
_REPLY_MS = 20
_REPLY_TIMEOUT_MS = 500
_SILENCE_FAULT_MS = 10000
_IDLE_MILLIAMPS = 500  # an idle ammeter reads a little above zero
_METER_CHECK_S = 15  # the meter is compared with the ammeter after the energy of so long at the most power


def _checksum(text: bytes) -> int:
    total = 0
    for byte in text:
        total ^= byte
    return total


class OpenEvse(PacedOutput):
    def __init__(self, settings: "dict[str, Any]") -> None:
        super().__init__(settings, 10)  # the controller takes whole amps, which are 10 deciamps
        self._uart = UART(settings["uart"], baudrate=115200, tx=settings["tx"], rx=settings["rx"], timeout=0)
        self._volts, self._rated_w = round(settings.get("volts", 230)), self.max_w
        self._received = b""
        self._commands: list[str] = []  # the first awaits its reply
        self._sequence = self._silent_ms = 0
        self._idle_ms = _POLL_EVERY_MS  # since the last command was sent or answered
        self._state = _DISABLED  # it is left alone until its state is known
        self._amps = self._milliamps = self._millivolts = 0  # its offer, the car's draw, and its voltage
        self._left_asleep: bool | None = (
            None  # None where something other than the button may have changed it
        )
        self._stopped: bool | None = None  # by the button
        self._reading_j = self._checked_j = -1  # the meter's last reading, and the last that was checked
        self._asked_again = False  # for a reading that was the first, or below the last

    def offer(self, watts: int) -> int:
        steady_ms = super().offer(watts)
        self.offered_w = (
            0 if self.fault or not _STARTING < self._state <= _CHARGING else self._amps * self.amp_w
        )
        if self._state != _CHARGING or self.fault:
            self.draw_w = 0
        elif self._milliamps < 0:
            self.draw_w = self.offered_w
        else:
            self.draw_w = self._milliamps * self.amp_w // 1000 if self._milliamps > _IDLE_MILLIAMPS else 0
        if self._commands:
            return min(steady_ms, _REPLY_MS + self._silent_ms)
        return min(steady_ms, max(_POLL_EVERY_MS - self._idle_ms, 1)) if self._idle_ms else steady_ms

    def run(self, elapsed_ms: int) -> None:
        commands, waiting = self._commands, bool(self._commands)
        self._idle_ms += elapsed_ms
        self._silent_ms = min(self._silent_ms + elapsed_ms * waiting, _SILENCE_FAULT_MS)
        moved = self._pass_time(elapsed_ms)
        waiting = not self._receive() and waiting
        if self._idle_ms >= (_REPLY_TIMEOUT_MS if waiting else _POLL_EVERY_MS):
            commands[:], waiting = _POLL, False
        elif moved:
            commands.append("GS")
        while commands and not waiting:
            self._send(commands[0])
            waiting = not self._receive()
        if self._silent_ms == _SILENCE_FAULT_MS:
            self.fault = output_faults.NO_REPLY

    def stop(self) -> None:
        self._receive()
        if self._state <= _CHARGING:
            if not self._stopped:
                self._send("SV %d" % (1000 * self._volts + _BY_BOARD_MV))
            self._send("FS")

    def _send(self, command: str) -> None:
        if command[0] == "F":  # without the reply, it is not known whether it has arrived
            self._left_asleep = None
            if command != "FS":
                self._state = _STARTING
        self._sequence = self._sequence % 255 + 1
        text = ("$%s :%02X" % (command, self._sequence)).encode()
        self._uart.write(text + ("^%02X\r" % _checksum(text)).encode())
        self._idle_ms = 0

    def _receive(self) -> bool:
        """Handle the lines that have come. Returns whether the awaited reply was among them."""
        answered = False
        while data := self._uart.read(64):
            lines = (self._received + data).split(b"\r")
            self._received = lines.pop()[-48:]
            for line in lines:
                try:
                    answered = self._parse_line(line[line.rindex(b"$") :], answered) or answered
                except (ValueError, IndexError):
                    pass  # noise: the command times out, and a new poll begins
        return answered

    def _parse_line(self, line: bytes, answered: bool) -> bool:
        text, checksum = line.split(b"^")
        if _checksum(text) != int(checksum.decode(), 16):
            return False
        words, commands = text.decode().split(), self._commands
        prefix = words.pop(0)
        if prefix in ("$OK", "$NK"):
            if answered or words.pop() != ":%02X" % self._sequence:
                return False
            self._handle_reply(commands[0], prefix == "$OK", words)
            commands.pop(0)
            self._idle_ms = self._silent_ms = 0
            return True
        if prefix == "$AB":  # it has booted
            self._state, self._left_asleep = _STARTING, None
        elif prefix == "$AN":  # a button that is switched off has been pressed
            self._stopped = not self._stopped
        elif prefix == "$AT" and self._state != int(words[0], 16):
            self._state = int(words[0], 16)
        else:
            return False
        commands[0 if answered else 1 :] = _POLL  # what has not been sent may be wrong by now
        return False

    def _handle_reply(self, command: str, accepted: bool, values: "list[str]") -> None:
        name = command[:2]
        if name == "GG":
            self._milliamps, millivolts = map(int, values[:2]) if accepted else (-1, 0)
            if millivolts % 1000 == 0 < self._millivolts % 1000 <= _BY_BOARD_MV:
                self._left_asleep = None
            self._millivolts = millivolts
        elif name == "SC":  # a current out of its range is refused, but the nearest is set
            self._amps = int(values[0])
        elif name == "GU" and accepted and self._milliamps >= 0:
            self._check_meter(int(values[0]))
        elif name == "GU":
            self.estimated = True
        elif not accepted:
            if name == "F1":  # it was built without a button
                self._commands.insert(1, "FE")
        elif name == "GC" and len(values) > 3:
            least_a, _, self._amps, most_a = map(int, values[:4])
            self.min_w, self.max_w = max(least_a, 6) * self.amp_w, min(most_a * self.amp_w, self._rated_w)
        elif name == "GS":
            self._correct(self._read_state(values))
        elif name == "SV":
            self._millivolts = int(command[3:])
        elif name == "FS":
            # A change that a command makes is announced after its reply, so the button has come first.
            self._stopped = self._stopped or self._state == _ASLEEP
            self._state, self._left_asleep = _ASLEEP, True
        elif name[0] == "F":
            self._left_asleep = False

    def _read_state(self, values: "list[str]") -> int:
        """Find the car, the button and any fault in the reply to GS. Returns the controller's flags."""
        if len(values) < 4:
            self._state, self.fault = int(values[0]), output_faults.OLD_CONTROLLER
            return 0
        self._state = state = int(values[0], 16)
        flags, asleep = int(values[3], 16), state == _ASLEEP
        if state != _STARTING and not flags & _BOOT_LOCK_FLAG:
            self.plugged = bool(flags & _CONNECTED_FLAG)
        if self._stopped is None:
            self._stopped = asleep and self._millivolts % 1000 == _BY_BUTTON_MV
        if state <= _CHARGING or asleep:
            pressed = self._left_asleep == (not asleep)
            self._stopped = bool(self.plugged and (self._stopped != pressed or flags & _MENU_FLAG))
            self._left_asleep, self.fault = asleep, output_faults.STOP_BUTTON * self._stopped
        else:
            self._left_asleep = None
            self.fault = output_faults.DISABLED if state == _DISABLED else output_faults.OTHER
            if state <= _LAST_FAULT:
                self.fault = output_faults.CONTROLLER_STATE + state
        return flags

    def _correct(self, flags: int) -> None:
        """Queue what leads to the wanted state. Sleep would end a fault, so one is left alone."""
        amps, steps = 0 if self.fault else self._pilot_da // 10, []
        if amps and amps != self._amps:
            steps.append("SC %d V" % amps)  # whole amps, and V keeps it out of the EEPROM
        if amps and self._state == _ASLEEP:
            steps.append("F1")  # unlike FE, this cannot hide a press of the real button at the same moment
        millivolts = 1000 * self._volts + (_BY_BUTTON_MV if amps or self._stopped else _BY_BOARD_MV)
        if millivolts != self._millivolts:
            steps.append("SV %d" % millivolts)
        if not amps and self._state <= _CHARGING:
            steps.append("FS")  # setting 0 A would give 6 A
        if flags & _BOOT_LOCK_FLAG:
            steps.append("SB")
        self._commands[1:1] = steps

    def _check_meter(self, reading_j: int) -> None:
        """A meter that counts under half of what the ammeter shows is not trusted until it starts again."""
        if self._millivolts % 10000 == 0 < self._millivolts:  # before 7.0, it keeps its nominal voltage
            reading_j = reading_j * self._volts // (self._millivolts // 1000)
        starts_again = not 0 <= self._reading_j <= reading_j
        self._asked_again = starts_again and not self._asked_again
        if self._asked_again:  # a false zero would have the whole charge counted twice
            self._commands.insert(1, "GU")
            return
        expected_j = self._estimate_j - self._checked_j
        due = expected_j > _METER_CHECK_S * self.max_w
        if starts_again:
            self.estimated, due = False, True
        elif due and 2 * (reading_j - self._checked_j) < expected_j:
            self.estimated = True
        if due and reading_j != self._reading_j and not self.estimated:
            self._estimate_j = self._checked_j = reading_j
        self._reading_j = reading_j
        self.meter_j = self._estimate_j if self.estimated else reading_j
