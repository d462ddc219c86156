"""Each kind of source against a real server, which is killed and started again."""

import threading
from functools import partial

import pytest

from tests.meters.servers import HttpMeter, ModbusMeter, MqttMeter, until
from tests.meters.watching import meter, no_reading, reading_of
from valleyfill.meters.base import Reading

SERVERS = {
    "http": HttpMeter,
    "mqtt": MqttMeter,
    "modbus": ModbusMeter,
    "modbus-rtu": partial(ModbusMeter, framing="rtu"),
}


@pytest.mark.parametrize("kind", SERVERS)
def test_a_source_outlives_its_server_and_never_makes_up_a_value(kind, tmp_path, caplog):
    threads, seen, sources = set(threading.enumerate()), set(), []

    def note():
        if sources and isinstance(latest := sources[0].latest(), Reading):
            seen.add(latest.kw)

    with SERVERS[kind](tmp_path) as server:
        server.kill()
        server.set_kw(23, 11.5, -4)
        with meter(server.keys, on_reading=note, max_age_s=0.4) as source:
            sources.append(source)
            no_reading(source, "cannot be reached (Connection refused)")
            server.start()
            assert reading_of(source, 23, 11.5, -4).amps == pytest.approx((100, 50, 4000 / 230))

            getattr(server, "kill_in_mid_answer", server.kill)()
            no_reading(source, "has given no reading for")
            server.set_kw(1, 2, 3)
            server.start()
            assert 0 <= reading_of(source, 1, 2, 3).age_s <= 0.4

    assert seen == {(23, 11.5, -4), (1, 2, 3)}
    logged = [record.message for record in caplog.records if record.name.startswith("valleyfill")]
    assert logged == [f"the meter at {server.url} cannot be reached (Connection refused)"]
    until(lambda: set(threading.enumerate()) <= threads, 10)
