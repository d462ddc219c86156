"""Today's gateway and coordinator with the release's recorded messages, through Mosquitto."""

import base64

import pytest
from pytest import approx

from tests.released.frames import assert_same_reply
from tests.released.messages import (
    COORDINATOR,
    GATEWAY,
    ORDERS,
    Client,
    item_bytes,
    kind_of,
    recorded_messages,
    recorded_orders,
    unpack,
)
from tests.released.programs import TODAY, V1, mosquitto, private_copy
from tests.released.results import assert_has_keys, read_json, schedule, select


@pytest.fixture
def broker(tmp_path):
    with mosquitto(tmp_path) as url:
        yield url


def first_recorded(kind):
    return next(message for _, message in recorded_messages() if kind_of(message) == kind)


def assert_same_values(found, released):
    if isinstance(released, dict) and "zlib" in released:
        assert (found["shape"], item_bytes(found)) == (released["shape"], item_bytes(released))
        assert unpack(found) == approx(unpack(released), rel=1e-3, abs=1e-3)
    elif isinstance(released, dict):
        for key, value in released.items():
            assert_same_values(found[key], value)
    else:
        assert found == (approx(released, rel=1e-3, abs=1e-3) if isinstance(released, float) else released)


def assert_same_answer(task, answer, released):
    assert answer["kind"] == released["kind"], answer
    assert_has_keys(answer, released)
    if released["kind"] == "replies":
        assert (answer["replies"].keys(), answer["refusals"]) == (
            released["replies"].keys(),
            released["refusals"],
        )
        for board, text in released["replies"].items():
            assert_same_reply(
                task["request"], base64.b64decode(answer["replies"][board]), base64.b64decode(text)
            )
    elif released["kind"] == "failure":
        assert answer["bad_input"] == released["bad_input"]
    elif released["kind"] != "figures":  # These describe the heap and the link, which may change.
        assert_same_values(answer, released)


def test_the_gateway_answers_recorded_orders_as_released(broker, tmp_path, keys):
    """They come from a plan and a rehearsal. Only their `life` is replaced, since it is random."""
    answers = {(order["session"], order["number"]): answer for order, answer in recorded_orders()}
    kinds = {"roster", "opening", "sums", "schedules", "figures", "replies", "failure"}
    assert {answer["kind"] for answer in answers.values()} == kinds
    login = "--credentials", private_copy(V1 / "credentials.toml", tmp_path)
    with (
        Client(broker) as client,
        TODAY.emulate(V1 / "pair", keys) as [port],
        TODAY.start("gateway", "--broker", broker, "--port", port, "--keys", keys, *login) as gateway,
    ):
        client.wait_for(gateway, **first_recorded("knock"))
        for topic, message in recorded_messages():
            if topic == COORDINATOR:
                client.publish(topic, message)
                if message.get("leading"):
                    presence = client.wait_for(
                        gateway, kind="presence", **select(message, "session", "clock_s")
                    )
                    assert_has_keys(presence, first_recorded("presence"))
                    life = presence["life"]
            elif topic == ORDERS and (released := answers.pop((message["session"], message["number"]), None)):
                reply = client.order(message | {"life": life}, gateway)
                assert_same_answer(message["task"], reply["answer"], released)
                life = reply["life"]
        assert not answers
        gateway.stop()
        client.wait_for(kind="farewell", sender=life[0])
    assert {(topic, message["version"]) for topic, message in client.heard} == {(GATEWAY, 1)}


def test_the_coordinator_reads_recorded_answers(broker, tmp_path):
    """Each task gets the recorded plan's answers to that kind in turn, and then the last of them again."""
    orders = recorded_orders()
    answers = {}
    for order, answer in orders:
        if order["session"] == orders[0][0]["session"]:
            answers.setdefault(kind_of(order), []).append(answer)
    presence, envelope = first_recorded("presence"), first_recorded("roster")
    replies = {}

    def play_gateway(topic, message):
        if message.get("leading"):
            life = select(envelope if replies else presence, "life")
            client.publish(GATEWAY, presence | select(message, "session", "clock_s") | life)
        elif topic == ORDERS:
            if message["number"] not in replies:
                waiting = answers[kind_of(message)]
                answer = waiting.pop(0) if len(waiting) > 1 else waiting[0]
                replies[message["number"]] = (
                    envelope | select(message, "session", "number") | {"answer": answer}
                )
            client.publish(GATEWAY, replies[message["number"]])

    with (
        Client(broker, play_gateway) as client,
        TODAY.start("plan", V1 / "pair", "--out", tmp_path, "--broker", broker, "--max-rounds", 30) as plan,
    ):
        plan.expect(0, 3)  # The recorded sums need not settle a method that sends other prices.
        client.wait_for(kind="farewell")
    assert schedule(tmp_path) == approx(schedule(V1 / "results" / "pair"), abs=1e-3)
    boards = answers["measure"][0]["boards"]
    assert select(read_json(tmp_path / "summary.json")["boards"], *boards) == approx(boards)
    for kind in "beat", "identify", "begin", "update", "finish", "measure", "farewell":
        sent = next(message for _, message in client.heard if kind_of(message) == kind)
        assert_has_keys(sent, first_recorded(kind))
        assert sent["version"] == 1


def test_the_coordinator_yields_to_a_released_one_that_came_first(broker, tmp_path):
    def name_the_rival(_, message):
        if kind_of(message) == "beat":
            first = {"leading": True, "started_s": 0.0, "rival": message["session"]}
            client.publish(COORDINATOR, first_recorded("beat") | first)

    with Client(broker, name_the_rival) as client:
        # Without the rival it would wait for gateways for longer than this test does.
        TODAY.run("plan", V1 / "pair", "--out", tmp_path, "--broker", f"{broker}?wait=1000", status=1)
