"""Real servers on loopback that stand in for a meter: Mosquitto, pymodbus and HTTP, each in a process.

All three have the same methods. `keys` is the [meter] table that reads one, and `toml()` the same as text.

    with HttpMeter(tmp_path) as meter:  # or MqttMeter, or ModbusMeter
        meter.set_kw(10, 12, 9)         # for L1, L2 and L3; it is served until the next call
        meter.kill()                    # SIGKILL
        meter.start()                   # on the same port, with the last value

For a limit signal, use `HttpMeter.set_body`, `MqttMeter.publish` or `ModbusMeter.set_registers`.
"""

import json
import signal
import struct
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import pytest

pytest.importorskip("paho.mqtt", reason='the "mqtt" extra is not installed')

from paho.mqtt import publish

from tests.gateway.rig import MOSQUITTO, Broker, free_port, until

VOLTS = 230


def toml_table(name, keys):
    return f"[{name}]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())


def float32_registers(*values):
    """High word first, as an SDM630 has them."""
    return list(struct.unpack(f">{2 * len(values)}H", struct.pack(f">{len(values)}f", *values)))


def shelly_status(kw):
    """The part of a Shelly Pro 3EM's answer to EM.GetStatus that is about power."""
    status = {"id": 0, "total_act_power": 1000 * sum(kw), "n_current": None}
    for phase, each in zip("abc", kw, strict=True):
        status |= {f"{phase}_act_power": 1000 * each, f"{phase}_current": abs(1000 * each / VOLTS)}
    return json.dumps(status)


class _Meter:
    def toml(self, table="meter", **more):
        return toml_table(table, self.keys | more)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()


class _ServerProcess(_Meter):
    """Runs server_process.py, which reads what to answer from a file at each request."""

    def __init__(self, folder, kind):
        self.port, self._kind = free_port(), kind
        self._file = Path(folder) / f"{kind}-{self.port}.json"
        self._state = {}
        self.set_kw(0, 0, 0)
        self.start()

    def start(self):
        script = Path(__file__).with_name("server_process.py")
        command = [sys.executable, "-I", script, self._kind, str(self.port), self._file]
        self._process = subprocess.Popen(command, stdout=subprocess.PIPE)
        assert self._process.stdout.readline() == b"listening\n"

    def kill(self):
        self._process.kill()
        self._process.wait()
        self._process.stdout.close()

    def kill_in_mid_answer(self):
        """Waits for a request, and kills the server when it has sent all but the end of its answer."""
        self._set(stall=True)
        assert self._process.stdout.readline() == b"stalled\n"
        self.kill()
        self._set(stall=False)

    def _set(self, **changes):
        self._state |= changes
        draft = self._file.with_suffix(".draft")
        draft.write_text(json.dumps(self._state))
        draft.replace(self._file)


class HttpMeter(_ServerProcess):
    """A Shelly Pro 3EM."""

    def __init__(self, folder):
        super().__init__(folder, "http")
        self.url = f"http://127.0.0.1:{self.port}"
        self.keys = {"url": self.url, "preset": "shelly-pro-3em", "poll_s": 0.05}

    def set_kw(self, *kw):
        self.set_body(shelly_status(kw))

    def set_body(self, body, status=200):
        self._set(body=body, status=status)


class ModbusMeter(_ServerProcess):
    """An SDM630 with the device id 1. Every function reads the same registers, from 0 to 99."""

    def __init__(self, folder, framing="tcp"):
        pytest.importorskip("pymodbus", reason='the "modbus" extra is not installed')
        super().__init__(folder, f"modbus-{framing}")
        self.url = f"modbus://127.0.0.1:{self.port}"
        self.keys = {"url": self.url, "preset": "sdm630", "framing": framing, "poll_s": 0.05}

    def set_kw(self, *kw):
        watts = [1000 * each for each in kw]
        self.set_registers(float32_registers(*[VOLTS] * 3, *(abs(each / VOLTS) for each in watts), *watts))

    def set_registers(self, registers):
        self._set(registers=[*registers, *[0] * (100 - len(registers))])


class MqttMeter(_Meter):
    """Mosquitto, and a meter that publishes on it ten times a second once it has been given a value."""

    TOPIC = "site/meter"

    def __init__(self, folder):
        if not MOSQUITTO:
            pytest.skip("Mosquitto is not installed (Debian: apt install mosquitto)")
        own = Path(folder) / f"broker-{time.monotonic_ns()}"
        own.mkdir()
        self._broker = Broker(own)
        self.port, self.url = self._broker.port, self._broker.url
        self.keys = {"url": self.url, "topic": self.TOPIC, "unit": "W"}
        self.keys["path"] = [f"{phase}_act_power" for phase in "abc"]
        self.keys["amps_path"] = [f"{phase}_current" for phase in "abc"]
        self._payload, self._publisher, self._killed = None, None, threading.Event()

    def set_kw(self, *kw):
        self._payload = shelly_status(kw)
        self._start_publishing()

    def publish(self, topic, payload, retain=False):
        """One message, which the broker has when this returns."""
        publish.single(topic, payload, qos=1, retain=retain, hostname="127.0.0.1", port=self.port)

    def start(self):
        self._broker.start()
        self._killed.clear()
        self._start_publishing()

    def kill(self):
        self._stop_publishing()
        self._broker.kill()

    def freeze(self):
        """The broker keeps its connections open and answers nothing, as if its cable were pulled."""
        self._stop_publishing()
        self._broker._process.send_signal(signal.SIGSTOP)

    def _stop_publishing(self):
        self._killed.set()
        if self._publisher:
            self._publisher.join()
        self._publisher = None

    def _start_publishing(self):
        if self._payload and not self._publisher and not self._killed.is_set():
            self._publisher = threading.Thread(target=self._keep_publishing, daemon=True)
            self._publisher.start()

    def _keep_publishing(self):
        while not self._killed.is_set():
            with suppress(OSError):
                self.publish(self.TOPIC, self._payload)
            self._killed.wait(0.1)


__all__ = ["HttpMeter", "ModbusMeter", "MqttMeter", "float32_registers", "free_port", "toml_table", "until"]
