"""One connection to the broker, which reconnects by itself.

Sessions are clean, nothing is retained, and messages go at most once. A broker that restarts forgets what it
had promised, so the coordinator has to repeat what goes unanswered in any case.
"""

import logging
import secrets
import socket
import ssl
import sys
import time
from collections.abc import Callable
from threading import Event
from typing import TYPE_CHECKING, Any

from valleyfill.chargers.encoding import printable
from valleyfill.chargers.mqtt.broker_settings import BrokerSettings
from valleyfill.chargers.mqtt.messages import SILENCE_S, InvalidMessage, Message, decode, encode
from valleyfill.errors import ValleyfillError, import_extra

if TYPE_CHECKING:
    from paho.mqtt import client as paho
    from paho.mqtt.reasoncodes import ReasonCode

log = logging.getLogger(__name__)

_RETRY_S = 0.5
_LONGEST_RETRY_S = 2
_MAX_WARNINGS = 100
_NO_BROKER = "no MQTT 5 broker answers. If that port speaks TLS, use mqtts://"
_UNSPECIFIED = 128  # MQTT 5's reason where none was given
_BAD_LOGIN = (134, 135)  # MQTT 5: bad user name or password, not authorized


class BrokerClient:
    """Publishes `will` on `own_topic` when it leaves, and has the broker do so if it vanishes.

    `first_message` gives what it publishes there on each connection. Callbacks run in the network's thread.
    """

    def __init__(
        self, settings: BrokerSettings, own_topic: str, will: Message, first_message: Callable[[], Message]
    ) -> None:
        mqtt = import_extra("paho.mqtt.client", "mqtt", "a broker")
        self._settings, self._own_topic, self._will, self._first_message = (
            settings,
            own_topic,
            will,
            first_message,
        )
        self._subscriptions: list[str] = []
        self._warnings: set[str] = set()
        self._settled = Event()  # the first connection has been accepted or refused
        self._refusal: str | None = None
        self._disconnects = 0  # before that
        self._ready = self._closing = False
        # A fixed id would let a second process throw the first one off the broker.
        client_id = f"valleyfill{secrets.token_hex(6)}"
        self._paho: paho.Client = mqtt.Client(
            mqtt.CallbackAPIVersion.VERSION2, client_id, protocol=mqtt.MQTTv5
        )
        if settings.username:
            self._paho.username_pw_set(settings.username, settings.password)
        if settings.tls:
            self._paho.tls_set_context(settings.tls)
        self._paho.will_set(own_topic, encode(will))
        self._paho.reconnect_delay_set(1, _LONGEST_RETRY_S)
        self._paho.on_socket_open = _send_at_once
        self._paho.on_connect = self._on_connect
        self._paho.on_connect_fail = self._on_connect_fail
        self._paho.on_subscribe = self._on_subscribe
        self._paho.on_publish = self._on_publish
        self._paho.on_disconnect = self._on_disconnect

    def listen(self, topic: str, expected: Any, handle: Callable[[str, Any], None]) -> None:
        """Call this before `open`. `handle` gets the topic's last level and each message."""

        def on_message(_client: Any, _data: Any, message: "paho.MQTTMessage") -> None:
            if message.retain or not message.payload:
                return
            try:
                content = decode(expected, bytes(message.payload))
            except InvalidMessage as invalid:
                content, effect = invalid.order, "refused" if invalid.order else "ignored"
                self._warn_once(f"a message on {printable(message.topic)} is {effect}: {invalid}")
            if content:
                handle(message.topic.rpartition("/")[2], content)

        self._subscriptions.append(topic)
        self._paho.message_callback_add(topic, on_message)

    def open(self, wait_s: float) -> None:
        """Waits for a broker that is not there yet. One that refuses, or cannot be trusted, is an error."""
        deadline = time.monotonic() + wait_s
        while error := self._try_connect():
            if time.monotonic() > deadline:
                raise ValleyfillError(f"{self._settings}: {error}. Check that the broker runs, and its port")
            self._warn_once(f"{self._settings}: {error}. Waiting for the broker")
            time.sleep(_RETRY_S)
        self._paho.loop_start()
        while not self._settled.wait(_RETRY_S):
            if time.monotonic() > deadline + SILENCE_S:
                self._refuse(_NO_BROKER)
        if self._refusal:
            raise ValleyfillError(f"{self._settings}: {self._refusal}")

    def publish(self, topic: str, message: Message) -> None:
        """The message is dropped while there is no connection."""
        self._paho.publish(topic, encode(message))

    def close(self) -> None:
        self._closing = True
        self.publish(self._own_topic, self._will)
        self._paho.disconnect()
        self._paho.loop_stop()

    def _try_connect(self) -> str | None:
        try:
            self._paho.connect(self._settings.host, self._settings.port, keepalive=round(SILENCE_S))
        except ssl.SSLCertVerificationError as error:
            raise ValleyfillError(
                f"{self._settings}: {_untrusted(error)}. Use the host name that it was made for, and give "
                "its authority as ca_file in --credentials"
            ) from None
        except (ssl.SSLError, ConnectionResetError) as error:
            return f"the TLS handshake failed ({error.strerror}). If that port has no TLS, use mqtt://"
        except OSError as error:
            return error.strerror or str(error)
        return None

    def _on_connect(self, _client: Any, _data: Any, _flags: Any, reason: "ReasonCode", _: Any) -> None:
        if reason.value in _BAD_LOGIN:
            login = f'the password of "{self._settings.username}"' if self._settings.username else "a guest"
            self._refuse(f"the broker does not accept {login}. Check --credentials")
        elif reason.is_failure:
            self._refuse(f"the broker refuses the connection: {reason}")
        else:
            self._paho.subscribe([(topic, 0) for topic in self._subscriptions])

    def _on_subscribe(self, _client: Any, _data: Any, _id: int, reasons: "list[ReasonCode]", _: Any) -> None:
        if any(reason.is_failure for reason in reasons):
            self._refuse(f"the broker's access list keeps this user from {' or '.join(self._subscriptions)}")
            return
        if self._settled.is_set():
            log.info("%s: connected again", self._settings)
        self._ready = True
        self._warnings.clear()
        # Acknowledged, since that is the only way in which a broker tells of its access list.
        self._paho.publish(self._own_topic, encode(self._first_message()), qos=1)

    def _on_publish(self, _client: Any, _data: Any, _id: int, reason: "ReasonCode", _: Any) -> None:
        if reason.is_failure:
            self._refuse(f"the broker does not let this user publish on {self._own_topic}: {reason}")
        self._settled.set()

    def _on_disconnect(self, _client: Any, _data: Any, _flags: Any, reason: "ReasonCode", _: Any) -> None:
        if not self._settled.is_set():
            self._disconnects += 1
            if self._disconnects > 1:  # one may be a restart
                self._refuse(_NO_BROKER)
        elif self._ready and not self._closing:
            why = "" if reason.value == _UNSPECIFIED else f" ({reason})"
            log.warning("%s: the connection is lost%s. Trying again", self._settings, why)
        self._ready = False

    def _on_connect_fail(self, _client: Any, _data: Any) -> None:
        error = sys.exception()  # paho calls this while it handles the error, and does not pass it
        if isinstance(error, ssl.SSLCertVerificationError):
            self._refuse(_untrusted(error))

    def _refuse(self, cause: str) -> None:
        """At the start this is fatal. Later it is only logged, since it may be mended at the broker."""
        if self._settled.is_set():
            self._warn_once(f"{self._settings}: {cause}")
        else:
            self._refusal = cause
            self._settled.set()

    def _warn_once(self, text: str) -> None:
        if text not in self._warnings and len(self._warnings) < _MAX_WARNINGS:
            self._warnings.add(text)
            log.warning("%s", text)


def _untrusted(error: ssl.SSLCertVerificationError) -> str:
    return f"the broker's certificate is not trusted: {error.verify_message.rstrip('.')}"


def _send_at_once(_client: Any, _data: Any, opened: Any) -> None:
    """Without this option, the end of each message would wait until its beginning was acknowledged."""
    opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
