"""A real run never takes an other load that it does not know for zero, and says what it does instead."""

from dataclasses import replace

import numpy as np
import pytest

import valleyfill
from tests.live.stepped_site import SteppedSite
from tests.live.street import fault, rehearse
from tests.metering.garage import FLAT, cars_kw, garage
from valleyfill.errors import InputError
from valleyfill.grid.build import build_grid
from valleyfill.live.journal import open_journal
from valleyfill.live.metering.findings import MeterFindings
from valleyfill.live.metering.history import LoadHistory


def test_a_real_run_refuses_a_site_that_has_only_the_load_of_a_rehearsal(tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"scenario.toml: a real run needs a \[meter\] or \[baseline\] file"):
        SteppedSite(garage(tmp_path, actual=FLAT), monkeypatch).run(0, 0.1)


def test_a_real_run_warns_that_the_rehearsals_meter_is_none_of_its_own(tmp_path, monkeypatch, caplog):
    garage(tmp_path, forecast=FLAT, actual=FLAT)
    (tmp_path / "actual.csv").write_text("not to be read")
    SteppedSite(tmp_path, monkeypatch).run(0, 0.1)
    assert "there is no [meter]" in caplog.text


def test_the_log_says_that_the_cars_get_nothing_while_no_load_is_known(tmp_path, caplog):
    feeder = "from,to,limit_a\ngrid,main,63\nmain,east,50\nmain,west,50\n"
    folder = garage(
        tmp_path, feeder=feeder, tables='[meter]\nurl = "http://127.0.0.1"\nunit = "W"\n', slots=2
    )
    night = rehearse(folder, fault("silent_meter", at="20:00", minutes=60))
    assert not cars_kw(night, 2, 20).any() and "the cars get nothing" in caplog.text


def test_a_plan_with_no_forecast_says_what_it_assumes(tmp_path, caplog):
    valleyfill.plan(garage(tmp_path, actual=FLAT))
    assert "a plan reads no meter" in caplog.text


def test_results_that_are_written_weeks_later_still_have_the_measured_load(tmp_path):
    scenario = valleyfill.load_scenario(garage(tmp_path, forecast=FLAT))
    night, kw = scenario.horizon, np.array([20.0, 5, 5])
    with open_journal(tmp_path / "out", durable=False) as journal:
        history = LoadHistory(journal, 40, night.start_s)
        history.add(night, night.start_s, kw, 0 * kw)
        history.pause(night, night.end_s)
        history.add(night, night.start_s + 20 * 86400, 0 * kw, 0 * kw)
        findings = MeterFindings(scenario, journal, None, night.end_s)
    assert build_grid(replace(scenario, baseline=findings.baseline)).baseline_kw == pytest.approx(30)
