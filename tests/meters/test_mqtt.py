import time

import pytest

from tests.meters.servers import MqttMeter, until
from tests.meters.watching import limit, meter, no_reading, reading_of
from valleyfill.meters import mqtt
from valleyfill.meters.base import NO_LIMIT, Reading


@pytest.fixture
def broker(tmp_path):
    with MqttMeter(tmp_path) as broker:
        yield broker


def test_a_retained_load_is_no_reading_but_a_new_message_with_the_retain_flag_is(broker):
    broker.publish("load", "5", retain=True)
    with meter({"url": broker.url, "topic": "load", "unit": "kW"}) as source:
        no_reading(source, "only a retained message")
        broker.publish("load", "unavailable")
        no_reading(source, '"unavailable", which is not a number')
        broker.publish("load", "6", retain=True)
        assert reading_of(source, 6)


def test_three_topics_make_a_reading_only_while_all_are_fresh(broker):
    with meter({"url": broker.url, "topic": ["l1", "l2", "l3"], "unit": "kW", "max_age_s": 1}) as source:
        no_reading(source, "nothing new on l1, l2, l3")
        broker.publish("l3", "3")
        broker.publish("l1", "1")
        no_reading(source, "nothing on l2")
        broker.publish("l2", "2")
        reading_of(source, 1, 2, 3)
        deadline = time.monotonic() + 20
        while isinstance(source.latest(), Reading):
            assert time.monotonic() < deadline
            broker.publish("l1", "1")
            broker.publish("l2", "2")
            time.sleep(0.1)


def test_a_limit_sent_on_change_holds_while_the_broker_is_there(broker):
    broker.publish("limit", "30", retain=True)
    with limit(url=broker.url, topic="limit", unit="kW") as source:
        reading_of(source, 30)
        clock, skipped_s = source.clock, 86_400
        source.clock = lambda: clock() + skipped_s
        assert source.latest() == Reading((30,), 0)
        broker.publish("limit", "off")
        reading_of(source, NO_LIMIT)

        broker.kill()
        until(lambda: source.latest().age_s > 0, 20)
        skipped_s += 61
        no_reading(source)
        broker.start()  # a change may have been missed, so the old limit does not come back
        no_reading(source, "nothing new on limit")
        broker.publish("limit", "12")
        assert reading_of(source, 12).age_s == 0


def test_a_limit_with_a_maximum_age_has_to_be_repeated(broker):
    broker.publish("limit", "on", retain=True)
    with limit(url=broker.url, topic="limit", limit_kw=4.2, max_age_s=0.4) as source:
        reading_of(source, 4.2)
        assert no_reading(source, "has sent nothing for")


def test_a_broker_that_goes_silent_does_not_hold_a_limit_for_ever(broker, monkeypatch):
    monkeypatch.setattr(mqtt, "_KEEPALIVE_S", 1)
    broker.publish("limit", "off", retain=True)
    with limit(url=broker.url, topic="limit", unit="kW") as source:
        reading_of(source, NO_LIMIT)
        broker.freeze()
        assert until(lambda: source.latest().age_s > 0, 20)
