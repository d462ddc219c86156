"""A real Mosquitto on loopback, gateways in threads and in processes, and a client that sees everything."""

import getpass
import json
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

from paho.mqtt import client as paho

from valleyfill import Hardware
from valleyfill.chargers.base import ConnectOptions, PlanRequest, Purpose
from valleyfill.chargers.connect import connect
from valleyfill.chargers.model.backend import ModelBackend
from valleyfill.chargers.mqtt.broker_settings import read_broker_settings
from valleyfill.gateway.service import Gateway

MOSQUITTO = shutil.which(
    "mosquitto", path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin", "/usr/local/sbin"])
)


def until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextmanager
def planners_behind(url, fleet, horizon, points):
    with connect(ConnectOptions(Hardware(broker=url), Purpose.PLAN, fleet)) as backend:
        yield backend.planners(PlanRequest(fleet, horizon, points))


class Broker:
    """`settings` has {port} where the listener's port goes."""

    def __init__(
        self, folder, settings="listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true"
    ):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._file = folder / "mosquitto.conf"
        self._log = folder / "mosquitto.log"
        # Started as root, it would become a user who cannot read the test's files.
        self._file.write_text(f"user {getpass.getuser()}\n{settings.replace('{port}', str(self.port))}\n")
        self.start()

    def start(self):
        with self._log.open("w") as log:
            self._process = subprocess.Popen([MOSQUITTO, "-c", self._file], stderr=log, stdout=log)
        until(self._running)

    def kill(self):
        self._process.kill()
        self._process.wait()

    def _running(self):
        assert self._process.poll() is None, self._log.read_text()
        return " running" in self._log.read_text()


class ThreadGateway:
    def __init__(self, url, backend, credentials=None):
        gateway = Gateway(read_broker_settings(url, credentials), backend)
        self.name, self._stop = gateway.name, threading.Event()
        self._thread = threading.Thread(target=gateway.serve, args=[self._stop], daemon=True)
        self._thread.start()

    def kill(self):
        self._stop.set()
        self._thread.join()


class Command:
    """The real command in the background."""

    def __init__(self, folder, *arguments):
        name = f"{arguments[0]}-{time.monotonic_ns()}"
        self._out, self._err = folder / f"{name}.out", folder / f"{name}.err"
        with self._out.open("w") as out, self._err.open("w") as err:
            command = [sys.executable, "-m", "valleyfill", *map(str, arguments)]
            self.process = subprocess.Popen(command, stdout=out, stderr=err)

    @property
    def stderr(self):
        return self._err.read_text()

    @property
    def stdout(self):
        return self._out.read_text()

    def await_log(self, text):
        until(lambda: text in self.stderr or self.process.poll() is not None, 200)
        assert text in self.stderr, self.stderr

    def expect(self, status):
        assert self.process.wait(250) == status, self.stdout + self.stderr
        assert "Traceback" not in self.stderr, self.stderr

    def kill(self):
        self.process.kill()
        self.process.wait()


class Tap:
    """Any other client of the broker. `heard` has the topic and payload of all that it was let see."""

    def __init__(self, url, credentials=None, on_message=None):
        access = read_broker_settings(url, credentials)
        self.heard, self._reasons, subscribed = [], {}, threading.Event()
        self._client = client = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=paho.MQTTv5)
        if access.username:
            client.username_pw_set(access.username, access.password)
        if access.tls:
            client.tls_set_context(access.tls)

        def hear(_client, _data, message):
            self.heard.append((message.topic, bytes(message.payload)))
            if on_message:
                on_message(*self.heard[-1])

        everything = paho.SubscribeOptions(noLocal=True)
        client.on_connect = lambda *_: client.subscribe("#", options=everything)
        client.on_subscribe = lambda *_: subscribed.set()
        client.on_publish = lambda _client, _data, number, reason, _: self._reasons.update({number: reason})
        client.on_message = hear
        client.reconnect_delay_set(1, 1)
        client.connect(access.host, access.port)
        client.loop_start()
        assert subscribed.wait(60)

    def send(self, topic, payload, retain=False):
        self._client.publish(topic, payload, retain=retain)

    def verdict(self, topic, payload):
        """Publishes, and gives the broker's answer."""
        number = self._client.publish(topic, payload, qos=1).mid
        until(lambda: number in self._reasons)
        return str(self._reasons[number])

    def of_kind(self, kind):
        """The payloads of orders and replies that hold this kind of task or answer."""
        return [payload for _, payload in list(self.heard) if kind_of(payload) == kind]

    def kill(self):
        self._client.disconnect()
        self._client.loop_stop()


def kind_of(payload):
    message = json.loads(payload)
    return (message.get("task") or message.get("answer") or message)["kind"]


class TamperedBackend(ModelBackend):
    """Model chargers. Each of their sums passes through `tamper` on its way out."""

    def __init__(self, ids, tamper):
        super().__init__(ids)
        self._tamper = tamper

    def planners(self, request):
        chargers = super().planners(request)
        update = chargers.update
        chargers.update = lambda step, prices: self._tamper(update(step, prices))
        return chargers
