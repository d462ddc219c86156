"""The payloads, and the rules of each side, with no broker and on clocks that the test sets."""

import base64
import json
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from valleyfill.chargers.broker import messages
from valleyfill.chargers.broker.lead import Lead
from valleyfill.chargers.broker.messages import Beat, Life, Order, Presence, Reply, Unreadable, decode
from valleyfill.chargers.broker.peer import Peer
from valleyfill.chargers.planning import Step
from valleyfill.gateway.desk import Desk
from valleyfill.gateway.site import ModelSite
from valleyfill.gateway.work import Work
from vfwire import live, planning

FIRST, SECOND = "1" * 16, "2" * 16
LIFE = Life("a" * 16, 1)


def beat(session, clock_s):
    return Beat(session=session, clock_s=clock_s, started_s=0, leading=True)


def serving(session, desk=None, now_s=0.0):
    desk = desk or Desk()
    assert desk.hear_order(Order(session=session, life=desk.life, number=1, task=messages.Identify()), now_s)
    return desk


def sums_payload(**changes):
    sums = messages.Summed(kw=np.ones((2, 3)), free_kw=np.ones((2, 3)), change=0, shortfall_kwh=0, cheapest=0)
    message = json.loads(Reply(session=FIRST, life=LIFE, number=1, answer=sums).encode())
    message["answer"] |= changes
    return json.dumps(message).encode()


def packed(shape, data):
    return {"shape": shape, "zlib": base64.b64encode(zlib.compress(data)).decode()}


@given(arrays(float, (2, 1, 5), elements=st.floats(allow_nan=False, allow_infinity=False)))
def test_prices_arrive_bit_for_bit(duals):
    update = messages.Update(
        step=Step(0.1, keep=True, relaxed=(0, 9)), signal=duals[:, 0], duals=duals[:, :0]
    )
    task = decode(messages.TO_GATEWAY, Order(session=FIRST, life=LIFE, number=1, task=update).encode()).task
    assert (task.step, task.signal.tobytes()) == (update.step, update.signal.tobytes())
    assert task.duals.shape == (2, 0, 5)


def test_version_1_stays_readable():
    """A field that is added to Step changes the wire, and older gateways would pass over it."""
    step = {"size": 0.5, "exponent": 1, "shrink": 1.0, "action": 2, "accept": False, "keep": False}
    step |= {"loose": [0, 256], "bound": True, "precise": False}
    signal, duals = packed([1, 2], np.array([1.5, -2], "<f8").tobytes()), packed([1, 0, 2], b"")
    task = {"kind": "update", "step": step, "signal": signal, "duals": duals}
    text = json.dumps({"version": 1, "session": FIRST, "life": [SECOND, 1], "number": 7, "task": task})
    order = decode(messages.TO_GATEWAY, text.encode())
    assert order.task.signal.tolist() == [[1.5, -2]]
    assert json.loads(order.encode())["task"]["step"] == step


@pytest.mark.parametrize(
    "changes",
    [
        {"kw": packed([2, 3], bytes(20))},
        {"kw": packed([2, 3], bytes(10**7))},
        {"kw": packed([2**20, 2**20], b"")},
        {"kw": packed([0, 2**70], b"")},
        {"kw": packed([6], bytes(24))},
        {"kw": packed([1, 1], np.float32("inf").tobytes())},
        {"kw": {"shape": [1, 1], "zlib": "AAAA"}},
        {"kw": [[1.0]]},
        {"change": -1},
        {"cheapest": float("nan")},
        {"kind": "other"},
    ],
)
def test_a_malformed_answer_is_refused(changes):
    assert decode(messages.FROM_GATEWAY, sums_payload()).answer.kw.sum() == 6
    with pytest.raises(Unreadable):
        decode(messages.FROM_GATEWAY, sums_payload(**changes))


@given(st.integers(0, 400), st.integers(0, 9), st.binary(max_size=9))
def test_damage_is_refused_or_leaves_finite_numbers(at, cut, patch):
    payload = sums_payload()
    try:
        reply = decode(messages.FROM_GATEWAY, payload[:at] + patch + payload[at + cut :])
    except Unreadable:
        return
    assert np.isfinite(reply.answer.kw).all()


@given(st.lists(st.tuples(st.sampled_from([FIRST, SECOND]), st.integers(0, 2), st.integers(2, 8))))
def test_a_gateway_carries_out_its_own_orders_once_and_never_backwards(arrivals):
    desk, done = serving(FIRST), []
    for session, term, number in arrivals:
        order = Order(
            session=session, life=Life(desk.life.boot, term), number=number, task=messages.Measure()
        )
        verdict = desk.hear_order(order, 1.0)
        if verdict is order:
            done.append(number)
            desk.answer(order, messages.Measured())
        elif verdict:
            assert verdict.number == number == done[-1]
    own = [number for session, term, number in arrivals if (session, term) == (FIRST, 1)]
    assert done == [number for i, number in enumerate(own) if number > max(own[:i], default=0)]


def test_a_gateway_changes_coordinator_only_once_the_first_has_left_or_fallen_quiet():
    desk = serving(FIRST)
    assert desk.hear_beat(beat(FIRST, 5), 5.0)
    assert not desk.hear_beat(beat(SECOND, 1), 14.0)
    assert not desk.hear_order(
        Order(session=SECOND, life=desk.life, number=1, task=messages.Identify()), 14.0
    )
    assert not desk.hear_beat(beat(FIRST, 5), 14.5), "a repeated beat is no sign of life"
    assert desk.hear_beat(beat(SECOND, 2), 15.5)
    serving(SECOND, desk, 15.5).hear_farewell(SECOND)
    assert desk.hear_beat(beat(FIRST, 16), 16.0)


def test_a_poll_that_was_held_up_sets_no_clock():
    desk = serving(FIRST)
    desk.hear_beat(beat(FIRST, 100), 1.0)
    desk.hear_beat(beat(FIRST, 102), 9.0)  # held up along with the poll
    poll = messages.Relay(request=live.POLL, payloads={}, until_s=105)
    order = Order(session=FIRST, life=desk.life, number=2, task=poll)
    assert not desk.expired(order, 5.0)
    assert desk.expired(order, 9.0)


@pytest.mark.parametrize("kind", [planning.STEP, planning.BEGIN, live.DRIVER])
def test_no_request_is_relayed_that_concerns_a_cars_trial_or_its_driver(kind):
    answer = Work(ModelSite(["ev1"])).do(messages.Relay(request=kind, payloads={"ev1": b""}))
    assert "not passed on" in answer.cause


def known_peer():
    peer = Peer("north")
    peer.hear_reply(Reply(session=FIRST, life=LIFE, number=1, answer=messages.Roster(ids=("ev1",))), 0.0)
    return peer


def presence(life, clock_s):
    return Presence(session=FIRST, life=life, clock_s=clock_s, working=0)


def test_a_gateway_that_vanishes_without_a_will_is_noticed_and_replaced():
    peer, reborn = known_peer(), Life("b" * 16, 0)
    peer.hear_presence(presence(LIFE, 2), 2.0)
    assert not peer.hear_presence(presence(reborn, 4), 4.0)
    assert peer.hear_presence(presence(reborn, 6), 6.0)
    peer.hear_presence(presence(LIFE, 2), 11.0)
    assert peer.present(11.0)
    assert not peer.present(12.5)


def test_a_second_gateway_of_the_same_name_is_named_and_not_used(caplog):
    peer, twin = known_peer(), Life("b" * 16, 0)
    for clock_s in (2, 4, 6):
        assert not peer.hear_presence(presence(twin, clock_s), clock_s)
        peer.hear_presence(presence(LIFE, clock_s), clock_s)
    assert caplog.text.count("two gateways are called north") == 1


@pytest.mark.parametrize("leading", [(False, False), (True, False), (False, True), (True, True)])
def test_of_two_coordinators_just_one_yields_and_neither_to_a_recording(leading):
    one, other = Lead(), Lead()
    one.leading, other.leading = leading
    answers = other.hear(one.beat()), one.hear(other.beat())
    assert not (one.outranked_by or other.outranked_by)
    for answer in filter(None, answers):
        one.hear(answer), other.hear(answer)
    assert bool(one.outranked_by) != bool(other.outranked_by)
    assert (one if one.outranked_by else other).leading == all(leading)
