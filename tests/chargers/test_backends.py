"""Every kind of charger is reached through one interface."""

import json
import struct
from dataclasses import fields
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from tests.chargers import wallbox
from tests.live.street import car, street
from tests.outputs.bench import BenchSite, ServiceBackend, night_of
from valleyfill import Hardware, ValleyfillError, plan
from valleyfill.chargers import connect, requests
from valleyfill.chargers.base import ConnectOptions, Purpose
from valleyfill.chargers.encoding import from_json, to_json
from valleyfill.chargers.model.backend import ModelBackend
from valleyfill.chargers.simulated_events import EVENT_KINDS
from valleyfill.cli import driver
from valleyfill.problem.fleet import fleet_from_stays
from valleyfill.simulation.simulator import Simulator
from vfwire import live

NIGHT = night_of()


@pytest.fixture
def new_kind(monkeypatch):
    monkeypatch.setitem(connect.KINDS, "wallbox", wallbox.__name__)


def test_a_new_kind_plans_beside_stand_ins(new_kind, tmp_path, caplog):
    folder = street(tmp_path, [car("a"), car("b", kwh=20), car("c", kwh=15)])
    mixed = plan(folder, hardware=Hardware(ports=("wallbox://a", "wallbox://c")))
    assert mixed.schedules.kw == approx(plan(folder).schedules.kw, abs=1e-3)
    assert "1 of 3 chargers have no board" in caplog.text


def test_a_new_kind_states_its_minimum_and_is_named_once_for_what_it_refuses(new_kind, caplog):
    fleet = fleet_from_stays({"a": []}, ["bus"])
    with connect.connect(ConnectOptions(Hardware(ports=("wallbox://a",)), Purpose.RUN, fleet)) as backend:
        site = BenchSite(backend, fleet)
        status = site.poll(NIGHT, NIGHT.start_s)
        assert status.wants_energy.all()
        assert site.read_meters(NIGHT) == site.read_meters(NIGHT) == {}
    assert site.power_range(status, NIGHT).min_kw[0] == approx([8 * 0.69])
    assert caplog.text.count("a has no ReadMeter") == 1


def test_a_simulated_output_states_that_it_takes_any_current():
    [stated] = Simulator(["ev"], ModelBackend(["ev"])).send({"ev": requests.Describe()}).values()
    assert (stated.min_a, stated.step_a, stated.phases, stated.discharges) == (0, 0, 1, False)


@pytest.mark.parametrize(
    "reply",
    [struct.pack(live.STATUS_LAYOUT, 129, 0, 0, 230), struct.pack(live.STATUS_LAYOUT, 1, 0, 0, 230) + b"\1"],
    ids=["flag", "field"],
)
def test_a_status_from_newer_firmware_is_reported_and_not_half_read(reply, caplog):
    site = BenchSite(ServiceBackend({"ev": SimpleNamespace(handle=lambda *_: reply)}))
    assert not site.poll(NIGHT, NIGHT.start_s).heard.any()
    assert "ev replies with a field or flag that is unknown here" in caplog.text


def any_of(type_):
    """Any value of a dataclass, by the types of its fields. So a new field is tested as it is added."""
    count, amount = st.integers(0, 2**32), st.floats(0, 1e6)
    special = {
        "night": st.just(NIGHT),
        "event": st.one_of(st.none(), *map(any_of, EVENT_KINDS.values()))
        if type_ is requests.Simulate
        else None,
        "payload": st.binary(),
    }

    def values(field):
        text = str(field.type)
        simple = (
            st.booleans()
            if "bool" in text
            else st.text()
            if "str" in text
            else amount
            if "float" in text
            else count
        )
        return special.get(field.name, st.lists(simple).map(tuple) if "tuple" in text else simple)

    return st.builds(type_, **{field.name: values(field) for field in fields(type_)})


def subclasses(type_):
    return [leaf for child in type_.__subclasses__() for leaf in subclasses(child)] or [type_]


REPLIES = ["Acknowledged", "Refused", "Capabilities", "Status", "MeterRecord", "OpaqueReply"]


@pytest.mark.parametrize("type_", subclasses(requests.Request))
@given(data=st.data())
def test_every_field_of_a_request_survives_json_and_an_unknown_one_is_named(type_, data):
    shared = data.draw(any_of(type_))
    sent = {"a": shared, "b": data.draw(any_of(type_)), "c": shared}
    content = json.loads(json.dumps(to_json(requests.RequestsById, sent)))
    assert from_json(requests.RequestsById, content) == sent
    [(kind, [(ids, fields_), *_])] = content.items()
    with pytest.raises(ValueError, match=r'does not know the field "[\d.]+later"'):
        from_json(requests.RequestsById, {kind: [[ids, fields_ | {"later": 1}]]})
    with pytest.raises(ValueError, match='does not know the request "later"'):
        from_json(requests.RequestsById, {"later": content[kind]})


@pytest.mark.parametrize("name", REPLIES)
@given(data=st.data())
def test_every_field_of_a_reply_survives_json_and_an_unknown_one_is_named(name, data):
    reply = data.draw(any_of(getattr(requests, name)))
    content = json.loads(json.dumps(to_json(requests.AnyReply, reply)))
    assert from_json(requests.AnyReply, content) == reply
    with pytest.raises(ValueError, match='does not know the field "later"'):
        from_json(requests.AnyReply, content | {"later": 1})


def test_a_meter_record_with_an_unknown_field_is_reported(caplog):
    reply = bytes(4 * (NIGHT.slots + 3))
    site = BenchSite(ServiceBackend({"ev": SimpleNamespace(handle=lambda *_: reply)}))
    assert site.read_meters(NIGHT) == {}
    assert "ev reports a meter record that does not fit the window" in caplog.text


def test_the_driver_command_reaches_a_new_kind(new_kind):
    with pytest.raises(ValleyfillError, match="a has no DriverRequest"):
        driver.command("a", need_kwh=3, ports=["wallbox://a"])
