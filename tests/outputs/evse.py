"""An OpenEVSE controller with a car, behind the UART methods. It runs on CPython and on MicroPython.

Its traps: 0 A means 6 A, also as the heartbeat's limit; a point in a number is read as a digit; a current
without V wears the EEPROM, and with M is capped for good; intervals over 65 s overflow; acknowledging a
missed heartbeat restores the maximum; a restart forgets the current; and it sends notices ahead of a reply.
"""


def xor(text):
    total = 0
    for byte in text.encode():
        total ^= byte
    return total


def number(text):
    value = 0
    for character in text:
        value = value * 10 + ord(character) - ord("0")
    return value & 0xFF  # "6.0" comes to 68


class Evse:
    def __init__(self, most_a=32, least_a=6, meter=True, heartbeat=True):
        self.most_a, self.least_a, self.meter, self.heartbeat = most_a, least_a, meter, heartbeat
        self.eeprom_a, self.eeprom_writes = most_a, 0
        self.interval_ms = self.limit_a = 0
        self.plugged, self.car_a, self.fault = True, 80, 0
        self.charge_mj = self.total_mj = 0
        self.deaf = False
        self.garble = None
        self.out = b""
        self.restart()

    def restart(self, announce=True):
        self.amps, self.asleep, self.missed, self.pulse_ms, self.charge_mj = self.eeprom_a, False, False, 0, 0
        self.announced_state = self.state()
        if announce:
            self.send_line("$AB 00 8.2.3")

    def pilot_a(self):
        return self.amps if self.state() == 3 else 0

    def state(self):
        return self.fault or (0xFE if self.asleep else 3 if self.plugged else 1)

    def run(self, ms):
        drawn_mj = min(self.pilot_a(), self.car_a) * 230 * ms
        self.charge_mj += drawn_mj
        self.total_mj += drawn_mj
        self.pulse_ms += ms
        if self.interval_ms and self.pulse_ms > self.interval_ms and not self.missed:
            self.missed, self.amps = True, min(self.amps, max(self.limit_a, self.least_a))
        self.announce()

    def announce(self):
        if self.state() != self.announced_state:
            if self.announced_state == 1:
                self.charge_mj = 0
            self.announced_state = self.state()
            self.send_line(f"$AT {self.announced_state:02x} 03 {self.amps} {0x100 * self.plugged:04x}")

    def send_line(self, text):
        line = (f"{text}^{xor(text):02X}\r").encode()
        self.out += self.garble(line) if self.garble else line

    def read(self, count):
        data, self.out = self.out[:count], self.out[count:]
        return data or None

    def write(self, data):
        text, checksum = data.decode().split("^")
        assert len(data) <= 32 and checksum == f"{xor(text):02X}\r"
        words = text[1:].split()
        sequence = " " + words.pop() if words[-1][0] == ":" else ""
        assert sequence != " :00"
        if not self.deaf:
            reply = getattr(self, "do_" + words[0])(*words[1:])
            self.announce()
            self.send_line(reply + sequence)

    def do_SC(self, amps, how=""):
        if how == "M":
            self.most_a = number(amps)
        self.amps = max(self.least_a, min(number(amps), self.most_a))
        if how != "V":
            self.eeprom_a, self.eeprom_writes = self.amps, self.eeprom_writes + 1
        return f"$OK {self.amps}" if self.amps == number(amps) else f"$NK {self.amps}"

    def do_FS(self):
        self.asleep, self.fault = True, 0
        return "$OK"

    def do_FE(self):
        self.asleep, self.fault = False, 0
        return "$OK"

    def do_GS(self):
        return f"$OK {self.state():02x} 12 03 {0x100 * self.plugged:04x}"

    def do_GG(self):
        milliamps = 1000 * min(self.pilot_a(), self.car_a) or 120
        return f"$OK {milliamps if self.meter else -1} 230000"

    def do_GU(self):
        return f"$OK {self.charge_mj // 1000 if self.meter else 0} 123456"

    def do_SY(self, *values):
        if not self.heartbeat:
            return "$NK"
        self.pulse_ms = 0
        if len(values) == 2:
            self.interval_ms, self.limit_a = number(values[0]) * 1000 & 0xFFFF, number(values[1])
        elif values == ("165",) and self.missed:
            self.missed, self.amps = False, self.eeprom_a
        return "$NK" if self.missed and not values else "$OK"
