"""An OpenEVSE controller with a car, behind the methods of a UART.

It does what the controller's firmware 8.2.3 does, or an older one, including all that trips up a client.
docs/wiring.md lists those habits.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from operator import xor

from valleyfill.simulation.doubles.car import Car
from vfcharger.outputs import FOREVER_MS

UNKNOWN, UNPLUGGED, CONNECTED, CHARGING, ASLEEP, DISABLED = 0, 1, 2, 3, 0xFE, 0xFF
_RELAY_FLAG, _CONNECTED_FLAG, _BOOT_LOCK_FLAG = 0x40, 0x100, 0x4000
_DEBOUNCE_MS, _UNPLUG_DEBOUNCE_MS = 250, 25
_SLEEP_RELAY_MS = 3000
_IDLE_A = 1.0  # asleep, it opens the relay at once if no more than this flows
_MIN_A = 6
_MAX_FRAME_BYTES = 32
_ACKNOWLEDGEMENT = 165

_Reply = tuple[bool, str]  # whether the command was accepted, and the values that follow
_OK, _REFUSED = (True, ""), (False, "")


def frame(text: str) -> bytes:
    return f"{text}^{reduce(xor, text.encode()):02X}\r".encode()


def _number(text: str, bits: int = 8) -> int:
    """Every character is taken for a digit, so that "6.0" comes to 68."""
    return reduce(lambda value, digit: 10 * value + ord(digit) - ord("0"), text, 0) % (1 << bits)


@dataclass
class Controller:
    car: Car = field(default_factory=Car)
    stored_a: int = 32  # the current in its EEPROM, which it starts with, and which caps `$SC n V`
    hardware_a: int = 80
    version: tuple[int, int, int] = (8, 2, 3)
    nominal_volts: int = 240  # its meter assumes this, until `$SV` tells it another
    three_phase: bool = False  # a build that triples the energy of the one phase that it measures
    has_meter: bool = True
    meter_stuck: bool = False  # the energy stands still, while the ammeter works
    meter_every_ms: int = 1000  # coarser than the 250 ms of the real one
    has_button: bool = True
    boot_lock: bool = False  # a build that waits for `$SB` after each start
    reply_ms: int = 0  # how long its lines take to arrive
    deaf: bool = False  # nothing that is written reaches it
    garble: Callable[[bytes], bytes] | None = None  # noise on each line that it sends

    def __post_init__(self) -> None:
        self.heartbeat_s = self.heartbeat_a = 0  # these and the button's setting are in its EEPROM too
        self.button_enabled = True
        self.eeprom_writes = 0
        self.commands = 0  # how many it has received
        self._now_ms = 0
        self._lines: list[tuple[int, bytes]] = []  # each with the time at which it arrives
        self._lifetime_j = 0.0
        self.restart()

    @property
    def offer_a(self) -> int:
        """What the pilot signals, or 0 while it is steady."""
        return self.amps if self.state in (CONNECTED, CHARGING) else 0

    def restart(self) -> None:
        """It forgets all that is not in its EEPROM: the current, the voltage, a sleep and the energy."""
        self.state, self.amps, self.millivolts = UNKNOWN, self.stored_a, 1000 * self.nominal_volts
        self.relay_closed = self.heartbeat_missed = self._connected = self._glitch = False
        self._locked = self.boot_lock
        self._session_j = 0.0
        self._next_state, self._next_state_ms = UNKNOWN, 0
        self._pulse_ms = self._slept_ms = self._metered_ms = self._now_ms
        self._announced = (UNKNOWN, self.amps, False)
        if self.version >= (6, 0, 0):
            self._send("$AB 00 " + ".".join(map(str, self.version)))
        self._update()

    def press_button(self) -> None:
        """A short press, which sends it to sleep or wakes it."""
        if self.button_enabled:
            self._toggle()
        elif self.version >= (7, 1, 2):
            self._send("$AN 0")
        self._update()

    def set_state(self, state: int) -> None:
        """Trip a fault, or disable it. UNKNOWN ends either."""
        self.state, self._next_state, self.relay_closed = state, state, False
        self._update()

    def glitch_meter(self) -> None:
        """The next reading of the energy is zero."""
        self._glitch = True

    def steady_ms(self, pulsed: bool = False) -> int:
        self._update()
        due_ms = [at_ms for at_ms, _ in self._lines if at_ms > self._now_ms]
        if self._is_awake() and self._next_state != self.state:
            due_ms.append(self._next_state_ms)
        if self.state == ASLEEP and self.relay_closed:
            due_ms.append(self._slept_ms + _SLEEP_RELAY_MS)
        if self._is_supervised() and not pulsed and not (self.heartbeat_missed and self.amps == _MIN_A):
            due_ms.append(self._heartbeat_due_ms())
        return min(self.car.steady_ms(), FOREVER_MS, *(max(at_ms - self._now_ms, 1) for at_ms in due_ms))

    def run(self, ms: int, pulsed: bool = False) -> None:
        """With `pulsed`, the board's heartbeat is taken to have gone on throughout."""
        while ms > 0:
            span_ms = min(ms, self.steady_ms(pulsed))
            self._now_ms += span_ms
            self._meter()
            self.car.run(span_ms)
            if pulsed:
                self._pulse_ms = self._now_ms
            ms -= span_ms
        self._update()

    def read(self, count: int) -> bytes | None:
        data = b""
        while self._lines and self._lines[0][0] <= self._now_ms and len(data) < count:
            at_ms, line = self._lines.pop(0)
            room = count - len(data)
            data += line[:room]
            if line[room:]:
                self._lines.insert(0, (at_ms, line[room:]))
        return data or None

    def write(self, data: bytes) -> None:
        if self.deaf or len(data) > _MAX_FRAME_BYTES:
            return
        self._update()
        self.commands += 1
        text = data.decode().partition("^")[0]
        name, *arguments = text[1:].split()
        sequence = arguments.pop() if arguments and arguments[-1].startswith(":") else ""
        if frame(text) != data:
            self._send("$NK")
            return
        accepted, values = (self._get if name.startswith("G") else self._set)(name, arguments)
        self._send(" ".join(filter(None, ["$OK" if accepted else "$NK", values, sequence])))
        self._update()  # a change that a command makes is announced after the reply

    def _get(self, name: str, _: list[str]) -> _Reply:
        old = self.version < (6, 0, 0)
        match name:
            case "GS" if old:
                return True, f"{self.state} 0"
            case "GS":
                return True, f"{self.state:02x} 0 {self._pilot_state():02x} {self._flags():04x}"
            case "GC":
                return True, f"{_MIN_A} {self.hardware_a}" + ("" if old else f" {self.amps} {self.stored_a}")
            case "G0":
                return True, "2" if self.state == DISABLED else str(int(self._connected))
            case "GG" if self.has_meter:
                return True, f"{round(1000 * self.car.amps)} {self.millivolts}"
            case "GU" if self.has_meter:
                session_j, self._glitch = 0 if self._glitch else int(self._session_j), False
                return True, f"{session_j} {int(self._lifetime_j / 3600)}"
        return _REFUSED

    def _set(self, name: str, arguments: list[str]) -> _Reply:
        match name, arguments:
            case "SC", [amps, *how]:
                return self._set_current(_number(amps), "".join(how))
            case "SY", _ if self.version >= (6, 0, 0):
                accepted = self._heartbeat(arguments)
                return accepted, f"{self.heartbeat_s} {self.heartbeat_a} {2 * self.heartbeat_missed}"
            case "SV", [millivolts] if self.version >= (7, 0, 0) and self.has_meter:
                self.millivolts = _number(millivolts, 32)
            case "SB", _ if self.boot_lock:
                self._locked = self._locked and self._has_fault()
                return True, str(int(self._has_fault()))
            case "FS", _:
                self._sleep()
            case "FE", _:
                self._wake()
            case "FD", _:
                self.state, self.relay_closed = DISABLED, False
            case "F1", _ if self.has_button:
                self._toggle()
            case "FF", ["B", "0" | "1" as enabled] if self.has_button and self.version >= (6, 0, 0):
                self.button_enabled = enabled == "1"
                self.eeprom_writes += 1
            case _:
                return _REFUSED
        return _OK

    def _set_current(self, amps: int, how: str) -> _Reply:
        if how == "M":
            self.hardware_a = amps
            self.stored_a, self.amps = min(self.stored_a, amps), min(self.amps, amps)
            self.eeprom_writes += 1
            return True, str(amps)
        capped = how and self.version >= (5, 0, 1)
        self.amps = max(_MIN_A, min(amps, self.stored_a if capped else self.hardware_a))
        if not how:
            self.stored_a = self.amps
            self.eeprom_writes += 1
        return self.amps == amps, str(self.amps)

    def _heartbeat(self, arguments: list[str]) -> bool:
        if not arguments:
            self._pulse_ms = self._now_ms
            return not self.heartbeat_missed
        if len(arguments) == 1:
            if _number(arguments[0]) != _ACKNOWLEDGEMENT:
                return False
            restores = True
        else:
            setting = _number(arguments[0], 16), _number(arguments[1])
            self.eeprom_writes += setting != (self.heartbeat_s, self.heartbeat_a)
            self.heartbeat_s, self.heartbeat_a = setting
            self._pulse_ms, restores = self._now_ms, not self.heartbeat_s
        if restores and self.heartbeat_missed:
            self.amps = self.stored_a
        self.heartbeat_missed = False
        return True

    def _sleep(self) -> None:
        """This also takes it out of a fault, and out of being disabled."""
        if self.state != ASLEEP:
            self.state, self._slept_ms = ASLEEP, self._now_ms

    def _wake(self) -> None:
        if self.state in (ASLEEP, DISABLED):
            self.state = self._next_state = UNKNOWN

    def _toggle(self) -> None:
        if self.state in (ASLEEP, DISABLED):
            self._wake()
        elif not self._has_fault():
            self._sleep()

    def _has_fault(self) -> bool:
        return CHARGING < self.state < ASLEEP

    def _is_awake(self) -> bool:
        return self.state <= CHARGING and not self._locked

    def _is_supervised(self) -> bool:
        return self.heartbeat_s > 0 and self._is_awake()

    def _heartbeat_due_ms(self) -> int:
        return self._pulse_ms + 1000 * self.heartbeat_s % 65536 + 1  # it multiplies in 16 bits

    def _pilot_state(self) -> int:
        return CHARGING if self.car.asks_for_power else CONNECTED if self.car.plugged else UNPLUGGED

    def _flags(self) -> int:
        return (
            _RELAY_FLAG * self.relay_closed
            | _CONNECTED_FLAG * self._connected
            | _BOOT_LOCK_FLAG * self._locked
        )

    def _meter(self) -> None:
        """At each interval it adds the present amps times its volts, knowing nothing of a power factor."""
        if not self.relay_closed:
            self._metered_ms = self._now_ms
            return
        span_ms = (self._now_ms - self._metered_ms) // self.meter_every_ms * self.meter_every_ms
        self._metered_ms += span_ms
        if not self.meter_stuck:
            self._session_j += (
                self.car.amps * self.millivolts * (3 if self.three_phase else 1) * span_ms / 1e6
            )

    def _update(self) -> None:
        """One pass of its main loop."""
        if not self._locked and self.state != DISABLED and self.car.plugged != self._connected:
            self._connected = self.car.plugged
            if self._connected:  # the last car's energy can be read until the next car comes
                self._lifetime_j, self._session_j = self._lifetime_j + self._session_j, 0.0
        if self._is_supervised() and self._now_ms >= self._heartbeat_due_ms():
            self.amps = min(self.amps, max(self.heartbeat_a, _MIN_A))
            self.heartbeat_missed, self._pulse_ms = True, self._now_ms
        if self._is_awake():
            if self._next_state != self.state and self._now_ms >= self._next_state_ms:
                self.state = self._next_state
                self.relay_closed = self.state == CHARGING
        elif self.car.amps <= _IDLE_A or self._now_ms >= self._slept_ms + _SLEEP_RELAY_MS:
            self.relay_closed = False
        self.car.supply(self.offer_a, self.relay_closed)
        if self._is_awake():
            seen = min(self._pilot_state(), CHARGING if self.offer_a else CONNECTED)
            if seen != self._next_state:
                debounce_ms = _UNPLUG_DEBOUNCE_MS if seen == UNPLUGGED else _DEBOUNCE_MS
                self._next_state, self._next_state_ms = seen, self._now_ms + debounce_ms
        self._announce()

    def _announce(self) -> None:
        news = self.state, self.amps, self._connected
        mismatched = self.state <= CHARGING and self._connected == (self.state == UNPLUGGED)
        if news == self._announced or self.state == UNKNOWN or mismatched:
            return
        if self.version >= (6, 0, 0):
            self._send(f"$AT {self.state:02x} {self._pilot_state():02x} {self.amps} {self._flags():04x}")
        elif self.state != self._announced[0]:
            self._send(f"$ST {self.state:02x}")
        self._announced = news

    def _send(self, text: str) -> None:
        line = frame(text)
        self._lines.append((self._now_ms + self.reply_ms, self.garble(line) if self.garble else line))
