"""Version 1 of the broker's messages, as docs/deployment.md has them, with no code of the product."""

import base64
import json
import threading
import zlib

import numpy as np

from tests.released.programs import TIMEOUT_S, V1, wait_until

COORDINATOR, ORDERS, GATEWAY = (
    "valleyfill/coordinator",
    "valleyfill/orders/north",
    "valleyfill/gateways/north",
)


def recorded_messages():
    """The topic and the message of each line in messages.jsonl."""
    return [json.loads(line) for line in (V1 / "messages.jsonl").read_text().splitlines()]


def recorded_orders():
    """Each order with the answer to it. Repeats are left out."""
    found = {}
    for topic, message in recorded_messages():
        if topic == ORDERS:
            found.setdefault((message["session"], message["number"]), [message, None])
        elif message["kind"] == "reply":
            found[message["session"], message["number"]][1] = message["answer"]
    return [pair for pair in found.values() if pair[1]]


def kind_of(message):
    return (message.get("task") or message.get("answer") or message)["kind"]


def item_bytes(array):
    return len(zlib.decompress(base64.b64decode(array["zlib"]))) // max(int(np.prod(array["shape"])), 1)


def unpack(array):
    data = zlib.decompress(base64.b64decode(array["zlib"]))
    return np.frombuffer(data, f"<f{item_bytes(array) or 8}").reshape(array["shape"])


class Client:
    """Keeps the topic and message of all that others publish, and passes each to `on_message`."""

    def __init__(self, url, on_message=lambda topic, message: None):
        from paho.mqtt import client as paho

        self.heard, subscribed = [], threading.Event()

        def hear(_client, _data, published):
            self.heard.append((published.topic, json.loads(published.payload)))
            on_message(*self.heard[-1])

        self._client = client = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=paho.MQTTv5)
        client.on_connect = lambda *_: client.subscribe("#", options=paho.SubscribeOptions(noLocal=True))
        client.on_subscribe = lambda *_: subscribed.set()
        client.on_message = hear
        client.connect("127.0.0.1", int(url.rpartition(":")[2]))
        client.loop_start()
        assert subscribed.wait(TIMEOUT_S)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()

    def publish(self, topic, message):
        self._client.publish(topic, json.dumps(message, separators=(",", ":")))

    def wait_for(self, *processes, **fields):
        """The first message that has these values."""

        def find():
            return next((message for _, message in self.heard if fields.items() <= message.items()), None)

        return wait_until(find, *processes)

    def order(self, order, gateway):
        """Publishes an order, and returns its reply."""
        self.publish(ORDERS, order)
        return self.wait_for(gateway, kind="reply", session=order["session"], number=order["number"])
