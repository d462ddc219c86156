"""Subscribes to a source's topics. It publishes nothing.

It speaks MQTT 3.1.1, which every broker does. There a message is flagged as retained only if it was stored
before the subscription, so a meter that publishes with the retain flag is still read.
"""

import secrets
import socket
from contextlib import suppress
from typing import Any

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from valleyfill.inputs.meter_settings import GridLimitSettings
from valleyfill.meters import worker
from valleyfill.meters.latest import LatestReading, SourceError
from valleyfill.meters.login import Login
from valleyfill.meters.values import Numbers, Settings, from_message

_KEEPALIVE_S = 5  # a broker that has gone silent is noticed within about twice this time


class MqttSubscriber(worker.Worker):
    def __init__(self, settings: Settings, login: Login, readings: LatestReading) -> None:
        super().__init__(readings)
        self._settings, self._login = settings, login
        self._is_limit = isinstance(settings, GridLimitSettings)
        self._held = isinstance(settings, GridLimitSettings) and settings.sent_on_change
        self._last: dict[str, tuple[float, Numbers]] = {}  # for each topic: when it was received, and kW
        self._client: paho.Client | None = None
        self._accepted = False

    def _read_until_stopped(self) -> None:
        self._accepted = False
        self._client = client = self._new_client()
        try:
            client.connect(self._settings.host, self._settings.port, _KEEPALIVE_S)
            while not self._stopping.is_set():
                if client.loop(timeout=1) != paho.MQTT_ERR_SUCCESS or client.socket() is None:
                    if self._accepted:
                        raise SourceError("is cut off, since the connection to its broker is lost")
                    raise SourceError("has no MQTT broker that answers. Check the url's scheme and port")
        finally:
            client.disconnect()
            if connection := client.socket():
                connection.close()

    def _interrupt(self) -> None:
        """Only the reading half is shut down, so that the broker can still be told that we leave."""
        if self._client and isinstance(connection := self._client.socket(), socket.socket):
            with suppress(OSError):
                socket.socket.shutdown(connection, socket.SHUT_RD)

    def _new_client(self) -> paho.Client:
        # A fixed id would let a second process throw the first one off the broker.
        client = paho.Client(
            CallbackAPIVersion.VERSION2, f"valleyfill{secrets.token_hex(6)}", reconnect_on_failure=False
        )
        client.connect_timeout = worker.TIMEOUT_S
        if self._login.username:
            client.username_pw_set(self._login.username, self._login.password)
        if self._login.tls:
            client.tls_set_context(self._login.tls)
        client.on_connect = self._on_connect
        client.on_subscribe = self._on_subscribe
        client.on_message = self._on_message
        return client

    def _on_connect(self, client: paho.Client, _data: Any, _flags: Any, reason: ReasonCode, _: Any) -> None:
        if reason.is_failure:
            raise SourceError(f"has a broker that refuses the connection ({reason}). Check the credentials")
        self._accepted = True
        client.subscribe([(topic, 1) for topic in self._settings.topic])

    def _on_subscribe(self, _client: Any, _data: Any, _id: int, reasons: list[ReasonCode], _: Any) -> None:
        if any(reason.is_failure for reason in reasons):
            raise SourceError("has a broker that refuses the subscription. Check its access list")
        self._reset_back_off()
        self._readings.explain(f"has sent nothing new on {', '.join(self._settings.topic)}")

    def _on_message(self, _client: Any, _data: Any, message: paho.MQTTMessage) -> None:
        if message.retain and not self._is_limit:
            self._readings.explain("has only a retained message, whose age is unknown")
            return
        try:
            kw, amps = from_message(self._settings, bytes(message.payload))
        except SourceError as error:
            self._readings.fail(str(error))
            return
        self._last[message.topic] = self._readings.clock(), kw
        topics = self._settings.topic
        if silent := [topic for topic in topics if topic not in self._last]:
            self._readings.explain(f"has sent nothing on {silent[0]}")
            return
        self._readings.put(
            tuple(value for topic in topics for value in self._last[topic][1]),
            amps,
            received_s=min(self._last[topic][0] for topic in topics),
            held=self._held,
        )
