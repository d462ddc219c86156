"""The payloads, and the rules of each side, with no broker and on clocks that the test sets."""

import base64
import json
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from tests.outputs.bench import ServiceBackend
from valleyfill.chargers.mqtt import messages
from valleyfill.chargers.mqtt.gateway_state import GatewayState
from valleyfill.chargers.mqtt.leader_election import LeaderElection
from valleyfill.chargers.mqtt.messages import (
    Epoch,
    Heartbeat,
    InvalidMessage,
    Order,
    OrderReply,
    Presence,
    decode,
    encode,
)
from valleyfill.chargers.planning import Step, Sums
from valleyfill.gateway.session import CoordinatorSession
from valleyfill.gateway.tasks import TaskRunner
from vfwire import live, planning

FIRST, SECOND = "1" * 16, "2" * 16
EPOCH = Epoch("a" * 16, 1)


def heartbeat(session, clock_s):
    return Heartbeat(session=session, clock_s=clock_s, started_s=0, leading=True)


def serving(session, state=None, now_s=0.0):
    state = state or CoordinatorSession()
    assert state.on_order(
        Order(session=session, epoch=state.epoch, number=1, task=messages.Identify()), now_s
    )
    return state


def sums_payload(**changes):
    sums = Sums(kw=np.ones((2, 3)), free_kw=np.ones((2, 3)), change=0, shortfall_kwh=0, cheapest=0)
    message = json.loads(encode(OrderReply(session=FIRST, epoch=EPOCH, number=1, answer=sums)))
    message["answer"] |= changes
    return json.dumps(message).encode()


def packed(shape, data):
    return {"shape": shape, "zlib": base64.b64encode(zlib.compress(data)).decode()}


@given(arrays(float, (2, 1, 5), elements=st.floats(allow_nan=False, allow_infinity=False)))
def test_prices_arrive_bit_for_bit(duals):
    update = messages.Update(
        step=Step(0.1, keep=True, relaxed=(0, 9)), signal=duals[:, 0], duals=duals[:, :0]
    )
    task = decode(Order, encode(Order(session=FIRST, epoch=EPOCH, number=1, task=update))).task
    assert (task.step, task.signal.tobytes()) == (update.step, update.signal.tobytes())
    assert task.duals.shape == (2, 0, 5)


def test_version_1_stays_readable():
    step = {"size": 0.5, "exponent": 1, "shrink": 1.0, "action": 2, "accept": False, "keep": False}
    step |= {"loose": [0, 256], "bound": True, "precise": False}
    signal, duals = packed([1, 2], np.array([1.5, -2], "<f8").tobytes()), packed([1, 0, 2], b"")
    task = {"kind": "update", "step": step, "signal": signal, "duals": duals}
    text = json.dumps({"version": 1, "session": FIRST, "life": [SECOND, 1], "number": 7, "task": task})
    order = decode(Order, text.encode())
    assert order.task.signal.tolist() == [[1.5, -2]]
    assert json.loads(encode(order))["task"]["step"] == step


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
    assert decode(messages.FromGateway, sums_payload()).answer.kw.sum() == 6
    with pytest.raises(InvalidMessage):
        decode(messages.FromGateway, sums_payload(**changes))


@given(st.integers(0, 400), st.integers(0, 9), st.binary(max_size=9))
def test_damage_is_refused_or_leaves_finite_numbers(at, cut, patch):
    payload = sums_payload()
    try:
        reply = decode(messages.FromGateway, payload[:at] + patch + payload[at + cut :])
    except InvalidMessage:
        return
    assert np.isfinite(reply.answer.kw).all()


@given(st.lists(st.tuples(st.sampled_from([FIRST, SECOND]), st.integers(0, 2), st.integers(2, 8))))
def test_a_gateway_carries_out_its_own_orders_once_and_never_backwards(arrivals):
    state, done = serving(FIRST), []
    for session, term, number in arrivals:
        order = Order(
            session=session, epoch=Epoch(state.epoch.boot, term), number=number, task=messages.Measure()
        )
        verdict = state.on_order(order, 1.0)
        if verdict is order:
            done.append(number)
            state.answer(order, messages.Measured())
        elif verdict:
            assert verdict.number == number == done[-1]
    own = [number for session, term, number in arrivals if (session, term) == (FIRST, 1)]
    assert done == [number for i, number in enumerate(own) if number > max(own[:i], default=0)]


def test_a_gateway_changes_coordinator_only_once_the_first_has_left_or_fallen_quiet():
    state = serving(FIRST)
    assert state.on_heartbeat(heartbeat(FIRST, 5), 5.0)
    assert not state.on_heartbeat(heartbeat(SECOND, 1), 14.0)
    assert not state.on_order(
        Order(session=SECOND, epoch=state.epoch, number=1, task=messages.Identify()), 14.0
    )
    assert not state.on_heartbeat(heartbeat(FIRST, 5), 14.5), "a repeated heartbeat is no sign of epoch"
    assert state.on_heartbeat(heartbeat(SECOND, 2), 15.5)
    serving(SECOND, state, 15.5).on_last_will(SECOND)
    assert state.on_heartbeat(heartbeat(FIRST, 16), 16.0)


def test_a_poll_that_was_held_up_sets_no_clock():
    state = serving(FIRST)
    state.on_heartbeat(heartbeat(FIRST, 100), 1.0)
    state.on_heartbeat(heartbeat(FIRST, 102), 9.0)  # held up along with the poll
    poll = messages.Relay(request=live.POLL, payloads={}, until_s=105)
    order = Order(session=FIRST, epoch=state.epoch, number=2, task=poll)
    assert not state.expired(order, 5.0)
    assert state.expired(order, 9.0)


@pytest.mark.parametrize("kind", [planning.STEP, planning.BEGIN, live.DRIVER])
def test_no_request_is_relayed_that_concerns_a_cars_trial_or_its_driver(kind):
    answer = TaskRunner(ServiceBackend({"ev1": None})).run(
        messages.Relay(request=kind, payloads={"ev1": b""})
    )
    assert "not passed on" in answer.cause


def known_gateway():
    gateway = GatewayState("north")
    gateway.on_reply(
        OrderReply(session=FIRST, epoch=EPOCH, number=1, answer=messages.Roster(ids=("ev1",))), 0.0
    )
    return gateway


def presence(epoch, clock_s):
    return Presence(session=FIRST, epoch=epoch, clock_s=clock_s, working=0)


def test_a_gateway_that_vanishes_without_a_will_is_noticed_and_replaced():
    gateway, reborn = known_gateway(), Epoch("b" * 16, 0)
    gateway.on_presence(presence(EPOCH, 2), 2.0)
    assert not gateway.on_presence(presence(reborn, 4), 4.0)
    assert gateway.on_presence(presence(reborn, 6), 6.0)
    gateway.on_presence(presence(EPOCH, 2), 11.0)
    assert gateway.present(11.0)
    assert not gateway.present(12.5)


def test_a_second_gateway_of_the_same_name_is_named_and_not_used(caplog):
    gateway, twin = known_gateway(), Epoch("b" * 16, 0)
    for clock_s in (2, 4, 6):
        assert not gateway.on_presence(presence(twin, clock_s), clock_s)
        gateway.on_presence(presence(EPOCH, clock_s), clock_s)
    assert caplog.text.count("two gateways are called north") == 1


@pytest.mark.parametrize("leading", [(False, False), (True, False), (False, True), (True, True)])
def test_of_two_coordinators_just_one_yields_and_neither_to_a_recording(leading):
    one, other = LeaderElection(), LeaderElection()
    one.leading, other.leading = leading
    answers = other.on_heartbeat(one.heartbeat()), one.on_heartbeat(other.heartbeat())
    assert not (one.outranked_by or other.outranked_by)
    for answer in filter(None, answers):
        one.on_heartbeat(answer), other.on_heartbeat(answer)
    assert bool(one.outranked_by) != bool(other.outranked_by)
    assert (one if one.outranked_by else other).leading == all(leading)
