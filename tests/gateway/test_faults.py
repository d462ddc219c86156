"""Gateways, brokers and coordinators that fail or misbehave, in the middle of a plan."""

import random
import threading
from dataclasses import replace
from itertools import count

import numpy as np
import pytest

from tests.gateway.rig import Tap, kind_of, planners_behind, until
from valleyfill import Hardware, ValleyfillError, plan
from valleyfill.chargers.mqtt.broker_settings import read_broker_settings
from valleyfill.chargers.mqtt.gateway_pool import GatewayPool
from valleyfill.chargers.planning import Prices, Step
from valleyfill.methods.base import SolveOptions

TILT = (Prices(np.linspace(-1, 1, 52), np.zeros((0, 52))),)


def chargers_of(scenario, url):
    return planners_behind(url, scenario.fleet, scenario.horizon, sorted(set(scenario.fleet.buses)))


def impatient(chargers, seconds=0.2):
    """Shortens only the wait for a lost gateway, since a busy machine may be slow to start one."""
    chargers._pool.settings = replace(chargers._pool.settings, return_s=seconds)
    return chargers


def test_the_broker_restarts_between_a_step_and_its_reply(broker, start, paper13, alone):
    rounds = count()

    def crash_broker(sums):
        if next(rounds) == 2:
            broker.kill()
            broker.start()
        return sums

    start(0, crash_broker), start(1), start(2)
    result = plan(paper13, hardware=Hardware(broker=broker.url))
    np.testing.assert_allclose(result.schedules.kw, alone.schedules.kw, atol=0.01)
    assert next(rounds) == len(alone.outcome.history), "no step was taken twice"


def test_a_lost_gateway_keeps_its_capacity_and_its_cars_are_reported(broker, start, paper13, caplog):
    gateways = [start(third) for third in range(3)]
    with chargers_of(paper13, broker.url) as chargers:
        chargers.begin()
        before = chargers.update(Step(0.5), TILT)
        gateways[1].kill()
        after = impatient(chargers).update(Step(0.0), TILT)
        schedules = chargers.finish()
    np.testing.assert_array_equal(after.kw, before.kw)
    assert after.free_kw.sum() < 0.8 * before.free_kw.sum()
    assert caplog.text.count(f"gateway {gateways[1].name} does not answer") == 1

    assert schedules.silent == paper13.fleet.ids[1::3]
    lost = np.isin(schedules.ids, schedules.silent)
    assert not schedules.kw[lost].any()
    reserved_kwh = (after.kw.sum() - schedules.kw.sum()) * paper13.horizon.slot_hours
    assert schedules.shortfall_kwh[lost].sum() == pytest.approx(reserved_kwh, rel=1e-5)


def test_a_gateway_that_was_given_up_is_taken_back_and_the_plan_converges(
    broker, own, start, paper13, alone, caplog
):
    gateways = [start(third) for third in range(3)]
    tap = own(Tap(broker.url))

    def meddle(round_):
        if round_.number == 2:
            gateways[0].kill()
        if round_.number == 6:
            start(0)
            until(lambda: len(tap.of_kind("roster")) >= 4)

    result = plan(paper13, hardware=Hardware(broker=f"{broker.url}?wait=3"), on_round=meddle)
    assert "Going on without it" in caplog.text
    assert result.ok
    np.testing.assert_allclose(result.schedules.kw.sum(axis=0), alone.schedules.kw.sum(axis=0), atol=2)


def test_a_deadline_cuts_short_the_wait_for_a_lost_gateway(broker, start, paper13, monkeypatch):
    gateways, why = [start(third) for third in range(3)], []
    monkeypatch.setattr(SolveOptions, "told_to_stop", lambda _: why[0] if why else None)  # as Ctrl-C does too

    def meddle(round_):
        if round_.number == 2:
            gateways[0].kill()
            threading.Timer(1, why.append, ["its deadline passed"]).start()

    result = plan(paper13, hardware=Hardware(broker=f"{broker.url}?wait=3600"), on_round=meddle)
    assert result.outcome.stopped == "its deadline passed"
    assert result.schedules.silent == paper13.fleet.ids[::3]


def test_a_gateway_that_missed_the_order_to_keep_still_keeps(broker, own, start, paper13):
    gateways = [start(third) for third in range(3)]
    tap = own(Tap(broker.url))
    with chargers_of(paper13, broker.url) as chargers:
        chargers.begin()
        kept = chargers.update(Step(0.5), TILT)
        gateways[0].kill()
        impatient(chargers).update(Step(0.5, keep=True), TILT)
        start(0)
        until(lambda: len(tap.of_kind("roster")) >= 4)
        until(lambda: impatient(chargers, 60).update(Step(0.5), TILT) and tap.of_kind("opening")[3:])
        schedules = chargers.finish(kept=True)
    assert not schedules.silent
    np.testing.assert_allclose(schedules.kw.sum(axis=0), kept.kw.sum(axis=0), rtol=1e-5)


def test_repeated_late_retained_and_reordered_messages_do_no_harm(broker, own, start, paper13, alone):
    """Each message sets off copies of itself and of earlier ones, also of an earlier plan and gateway."""
    chance = random.Random(1)

    def echo(topic, payload):
        for topic_, payload_ in [(topic, payload), *chance.choices(tap.heard, k=2)]:
            if kind_of(payload_) != "farewell" or chance.random() < 0.2:
                tap.send(topic_, payload_, retain=True)

    tap = own(Tap(broker.url, on_message=echo))
    gateways = [start(third) for third in range(3)]
    for third in range(2):
        result = plan(paper13, hardware=Hardware(broker=broker.url))
        np.testing.assert_allclose(result.schedules.kw, alone.schedules.kw, atol=0.01)
        gateways[third].kill()
        start(third)


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda sums: replace(sums, kw=sums.kw * np.nan), "not finite"),
        (lambda sums: replace(sums, kw=-sums.kw), "sums that are negative"),
        (lambda sums: replace(sums, kw=1000 * sums.kw), "more than its chargers allow"),
        (lambda sums: replace(sums, free_kw=sums.free_kw[:, :1]), "wrong shape"),
        (lambda sums: replace(sums, cheapest=1e30), "that its chargers cannot have"),
        (lambda sums: 1 / 0, "has failed: ZeroDivisionError"),
    ],
)
def test_a_broken_gateway_cannot_poison_the_sums(broker, start, paper13, caplog, spoil, complaint):
    start(0, spoil), start(1), start(2)
    with chargers_of(paper13, broker.url) as chargers:
        opening = chargers.begin()
        sums = impatient(chargers).update(Step(0.0, bound=True), TILT)
        assert len(chargers.finish().silent) == 167
    np.testing.assert_array_equal(sums.kw, opening.sums.kw)
    assert abs(sums.cheapest) <= sums.kw.sum()
    assert complaint in caplog.text


def test_rubbish_on_every_topic_is_named_once_and_ignored(broker, own, start, paper13, caplog):
    names = [start(third).name for third in range(3)]
    tap = own(Tap(broker.url))

    def litter(_):
        for topic in ("coordinator", f"orders/{names[0]}", f"gateways/{names[0]}"):
            for payload in (b"\x80\x04K\x01.", b"[]", b'{"version": 2, "kind": "heartbeat"}'):
                tap.verdict(f"valleyfill/{topic}", payload)

    assert plan(paper13, hardware=Hardware(broker=broker.url), on_round=litter).ok
    assert caplog.text.count(f"gateways/{names[0]} is ignored: it has version 2") == 1


def test_a_second_coordinator_refuses_to_start_and_the_first_goes_on(broker, start, paper13, alone):
    start(0), start(1), start(2)

    def intrude(round_):
        if round_.number == 3:
            with pytest.raises(ValleyfillError, match="another coordinator has been running"):
                plan(paper13, hardware=Hardware(broker=broker.url))

    result = plan(paper13, hardware=Hardware(broker=broker.url), on_round=intrude)
    np.testing.assert_allclose(result.schedules.kw, alone.schedules.kw, atol=0.01)


def test_a_coordinator_that_still_waits_for_gateways_holds_the_topic(broker):
    access = read_broker_settings(broker.url)
    with (
        GatewayPool(access),
        pytest.raises(ValleyfillError, match="another coordinator"),
        GatewayPool(access) as second,
    ):
        second.wait_for(["ev1"])
