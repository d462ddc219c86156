"""What a message means, and how long a reading counts."""

import json
import math
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from valleyfill.inputs.meter_settings import GridLimitSettings, MeterSettings
from valleyfill.meters.base import NO_LIMIT, NoReading, Reading
from valleyfill.meters.latest import LatestReading, SourceError
from valleyfill.meters.values import from_message

URL = "http://127.0.0.1"


def load(message, **keys):
    return from_message(MeterSettings(**{"url": URL, "unit": "kW"} | keys), message.encode())


def limit(message, **keys):
    return from_message(GridLimitSettings(url=URL, caps="feeder", **keys), message.encode())[0][0]


@pytest.mark.parametrize(
    ("message", "keys", "kw"),
    [
        ("0", {}, (0,)),
        ("\ufeff +12.5\r\n", {}, (12.5,)),
        ("-1500", {"unit": "W"}, (-1.5,)),
        ("1500", {"unit": "W", "scale": -40}, (-60,)),
        ('{"state": "7.25"}', {"path": "state"}, (7.25,)),
        ('{"a": {"b": [1, {"c": 4}]}}', {"path": "a.b.1.c"}, (4,)),
        ('{"1-0:1.7.0": {"value": 3}}', {"path": "1-0:1.7.0.value"}, (3,)),
        ("[1, 2, 3]", {"path": ["2", "1", "0"]}, (3, 2, 1)),
        (
            '{"active_power_w": 6, "active_power_l1_w": 1, "active_power_l2_w": 2, "active_power_l3_w": 3}',
            {"preset": "homewizard-p1", "unit": "W"},
            (0.001, 0.002, 0.003),
        ),
    ],
)
def test_a_power_is_found_and_scaled(message, keys, kw):
    assert load(message, **keys) == (pytest.approx(kw), ())


def test_amps_have_no_sign_and_take_the_scale_unless_they_have_their_own():
    keys = {"path": "0", "amps_path": ["1", "2", "3"], "scale": -2}
    assert load("[5, 1, -2, 3]", **keys) == ((-10,), (2, 4, 6))
    assert load("[5, 10, -20, 30]", **keys, amps_scale=0.1) == ((-10,), (1, 2, 3))


NO_NUMBERS = ["NaN", "Infinity", "-Infinity", "1e999", "null", "true", "false", '""', '"unavailable"', "[]"]
NO_NUMBERS += ["{}", "[1]", '"nan"', '"1_0"', '"12,5"', '"12 W"', '"٣"', "3.4e38", "9" * 5000]


@pytest.mark.parametrize("value", NO_NUMBERS, ids=lambda value: value[:12])
def test_what_is_no_possible_number_is_no_reading_wherever_it_stands(value):
    for message, keys in [
        (value, {}),
        (value.strip('"'), {}),
        (f"[1, {value}, 3]", {"path": ["0", "1", "2"]}),
        (f"[1, 1, 1, {value}]", {"path": "0", "amps_path": ["1", "2", "3"]}),
    ]:
        with pytest.raises(SourceError):
            load(message, **keys)


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (" ", "an empty message"),
        ('{"powr": 1}', 'nothing at the path "power" (did you mean "powr"?)'),
        ("5", 'nothing at the path "power"'),
        ('{"power": 1', "not JSON"),
        ("[" * 100_000, "not JSON"),
        ("<p>Cannot GET /data?key=hunter2</p>", "sent a text, which is not JSON"),
        ('{"power": "unknown"}', 'sent "unknown", which is not a number'),
        ('{"power": 1}' + " " * 300_000, "more than 256 KiB"),
    ],
    ids=lambda text: text[:20],
)
def test_the_cause_is_named(message, cause):
    with pytest.raises(SourceError, match=re.escape(cause)):
        load(message, path="power")


JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from("a0"), inner),
    max_leaves=4,
)


@given(st.binary(max_size=12) | JSON.map(json.dumps).map(str.encode), st.sampled_from([(), "a", "0", "a.0"]))
def test_any_message_is_a_finite_reading_or_a_printable_cause(message, path):
    try:
        kw, _ = from_message(MeterSettings(url=URL, unit="W", path=path), message)
    except SourceError as error:
        assert str(error).isprintable()
    else:
        assert len(kw) == 1 and math.isfinite(kw[0]) and re.search(rb"\d", message)


def test_a_limit_is_a_power_or_off():
    messages = ("4200", "0", "OFF", "false")
    assert [limit(message, unit="W") for message in messages] == [4.2, 0, NO_LIMIT, NO_LIMIT]
    for message in ("-1", "on", "true", "null", "None", "inf", ""):
        with pytest.raises(SourceError):
            limit(message, unit="W")


def test_a_switch_stands_for_its_configured_limit():
    for on, off in [("1", "0"), ("ON", "OFF"), ("true", "false"), ('"on"', '"0"'), ("1.0", "False")]:
        assert [limit(each, limit_kw=4.2) for each in (on, off)] == [4.2, NO_LIMIT]
        assert [limit(each, limit_kw=0, limit_when="off") for each in (on, off)] == [NO_LIMIT, 0]
    for message in ("2", "unavailable", "null", "NaN", "[]"):
        with pytest.raises(SourceError):
            limit(message, limit_kw=4.2)


class Clock:
    now_s = 1000.0

    def __call__(self):
        return self.now_s


def test_a_reading_counts_until_its_maximum_age_and_a_failure_does_not_renew_it():
    source = LatestReading("the meter", 60, clock=(clock := Clock()))
    assert source.latest() == NoReading("has sent nothing yet")
    source.put((5,))
    clock.now_s += 75
    assert source.latest() == NoReading("has sent nothing for 75 s")
    source.put((6,))
    clock.now_s += 60
    source.fail("is broken")
    assert source.latest() == Reading((6,), 60)
    clock.now_s += 1
    assert source.latest() == NoReading("has given no reading for 61 s: it is broken")


def test_a_held_limit_ages_only_from_the_first_failure():
    source = LatestReading("the limit signal", 60, clock=(clock := Clock()))
    source.put((5,), held=True)
    clock.now_s += 1e6
    assert source.latest() == Reading((5,), 0)
    for age_s in (30, 60):
        source.fail("is cut off")
        clock.now_s += 30
        assert source.latest() == Reading((5,), age_s)
    clock.now_s += 1
    assert isinstance(source.latest(), NoReading)


@pytest.mark.parametrize(("causes", "warnings"), [(1, 2), (7, 120)])
def test_two_hours_of_failures_do_not_flood_the_log(caplog, causes, warnings):
    source = LatestReading("the meter", 60, clock=(clock := Clock()))
    for second in range(7200):
        clock.now_s += 1
        source.fail(f"has fault {second % causes}")
    assert len(caplog.messages) == warnings
