"""A gateway serves any backend, and neither side drops what it does not know."""

import json
from dataclasses import dataclass

import numpy as np
import pytest

from tests.chargers.wallbox import CAPABILITIES, WallboxBackend
from tests.gateway.rig import Tap, ThreadGateway, planners_behind, until
from tests.live.street import car, crowd, rehearse, street
from tests.outputs.bench import BenchSite, grants_of, night_of, one_charger
from valleyfill import Hardware, ValleyfillError
from valleyfill.chargers.base import ConnectOptions, Purpose
from valleyfill.chargers.connect import connect
from valleyfill.chargers.model.backend import ModelBackend
from valleyfill.chargers.mqtt import gateway_pool, messages
from valleyfill.chargers.planning import Prices, Step
from valleyfill.chargers.requests import DriverRequest
from valleyfill.gateway import service
from valleyfill.gateway.tasks import TaskRunner
from vfwire import live

NIGHT = night_of()
TILT = (Prices(np.linspace(-1, 1, 52), np.zeros((0, 52))),)


def first_third(broker, paper13):
    fleet = paper13.fleet.select(np.arange(0, 500, 3))
    return planners_behind(f"{broker.url}?wait=3", fleet, paper13.horizon, sorted(set(fleet.buses)))


def speak_a_later_version(monkeypatch, module, edit):
    """The client in `module` has each message edited on its way out."""

    class Later(module.BrokerClient):
        def publish(self, topic, message):
            content = json.loads(messages.encode(message))
            edit(content.get("task") or content.get("answer") or {"kind": ""})
            self._paho.publish(topic, json.dumps(content))

    monkeypatch.setattr(module, "BrokerClient", Later)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda task: task.update(later=1), 'does not know the field "later"'),
        (lambda task: task["step"].update(discharge=True), 'does not know the field "step.discharge"'),
        (lambda task: task["step"].update(action=7), "step.action"),
        (lambda task: task.update(kind="teleport"), 'does not know the kind "teleport"'),
    ],
)
def test_a_gateway_refuses_an_order_that_it_does_not_fully_know(
    broker, start, paper13, monkeypatch, caplog, change, complaint
):
    speak_a_later_version(monkeypatch, gateway_pool, lambda task: task["kind"] == "update" and change(task))
    steps_taken = []
    gateway = start(0, lambda sums: steps_taken.append(sums) or sums)
    with first_third(broker, paper13) as planners:
        planners.begin()
        planners.update(Step(0.5), TILT)
    assert not steps_taken
    assert any(f"gateway {gateway.name} has failed" in line and complaint in line for line in caplog.messages)


def test_a_coordinator_names_a_field_of_an_answer_that_it_does_not_know(
    broker, start, paper13, monkeypatch, caplog
):
    speak_a_later_version(
        monkeypatch, service, lambda answer: answer["kind"] == "sums" and answer.update(later=1)
    )
    start(0)
    with first_third(broker, paper13) as planners:
        before = planners.begin().sums
        np.testing.assert_array_equal(planners.update(Step(0.5), TILT).kw, before.kw)
    assert 'does not know the field "later". Upgrade it' in caplog.text


def test_a_gateway_that_would_drop_a_field_is_never_sent_it(broker, start, paper13, monkeypatch):
    @dataclass(frozen=True)
    class LaterStep(Step):
        discharge: bool | None = None

    monkeypatch.setattr(messages, "REVISION", 1)
    start(0)
    with first_third(broker, paper13) as planners:
        planners.begin()
        assert planners.update(LaterStep(0.5), TILT).change > 0
        with pytest.raises(ValleyfillError, match='does not know the field "discharge"'):
            planners.update(LaterStep(0.5, discharge=True), TILT)


def test_a_gateway_serves_a_kind_that_runs_none_of_our_firmware(broker, own, caplog):
    wallboxes, tap = WallboxBackend(["ev"]), own(Tap(broker.url))
    own(ThreadGateway(broker.url, wallboxes))
    with connect(ConnectOptions(Hardware(broker=broker.url), Purpose.RUN, one_charger())) as backend:
        site = BenchSite(backend)
        assert site.poll(NIGHT, NIGHT.start_s).stale.all()
        kw = site.planners(NIGHT, 0, np.array([0]))[1].begin().sums.kw[0]
        assert site.grant(NIGHT, grants_of(NIGHT, kw)).all()
        assert backend.send({"ev": DriverRequest(need_kwh=1)}) == {}
    assert site.capabilities == {"ev": CAPABILITIES}
    assert wallboxes.grants["ev"].schedule_w == (3000,) * 8
    assert "a driver's request is taken on site only" in caplog.text
    until(lambda: tap.of_kind("failure"))
    assert not tap.of_kind("relay")


def test_models_behind_a_gateway_rehearse_as_local_ones_do_but_take_no_part_in_a_real_run(
    broker, own, tmp_path, caplog
):
    cars = crowd(6)
    folder, hardware = street(tmp_path / "street", cars), Hardware(broker=broker.url)
    own(ThreadGateway(broker.url, ModelBackend(["ev", *(name for name, *_ in cars)])))
    far = rehearse(folder, hardware=hardware, out="far")
    assert far.ok, far.problems
    np.testing.assert_allclose(far.total_kw, rehearse(folder).total_kw, atol=0.05)
    with connect(ConnectOptions(hardware, Purpose.RUN, one_charger())) as backend:
        assert not BenchSite(backend).poll(NIGHT, NIGHT.start_s).heard.any()
    assert "ev is a model" in caplog.text


def test_a_rehearsal_stops_when_its_models_are_lost_and_then_carries_on(broker, own, tmp_path):
    folder, hardware = street(tmp_path / "street", [car("ev", kwh=20)]), Hardware(broker=broker.url)
    gateways = [own(ThreadGateway(broker.url, ModelBackend(["ev"])))]

    def restart_once(take):
        if take().slot == 5 and len(gateways) == 1:
            gateways[0].kill()
            gateways.append(own(ThreadGateway(broker.url, ModelBackend(["ev"]))))

    with pytest.raises(ValleyfillError, match="same command"):
        rehearse(folder, hardware=hardware, show=restart_once)
    assert rehearse(folder, hardware=hardware).schedules.kw.sum() == pytest.approx(20, abs=0.02)


def test_models_refuse_the_packed_poll_of_an_older_coordinator():
    answer = TaskRunner(ModelBackend(["ev"])).run(messages.Relay(live.POLL, {"ev": b""}))
    assert "ev is a model" in answer.cause
