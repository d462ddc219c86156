"""Opens a source from its keys, and waits for what it should come to say."""

import time
from pathlib import Path

import pytest

from valleyfill.inputs.meter_settings import GridLimitSettings, MeterSettings
from valleyfill.meters import open_grid_limit, open_meter
from valleyfill.meters.base import NoReading, Reading


def meter(keys, folder=Path(), on_reading=None, **more):
    return open_meter(MeterSettings(**keys | more), folder, on_reading)


def limit(**keys):
    return open_grid_limit(GridLimitSettings(caps="chargers", **keys), Path())


def _await(source, wanted):
    deadline = time.monotonic() + 30
    while not wanted(latest := source.latest()):
        assert time.monotonic() < deadline, latest
        time.sleep(0.005)
    return latest


def reading_of(source, *kw):
    return _await(source, lambda latest: isinstance(latest, Reading) and latest.kw == pytest.approx(kw))


def no_reading(source, words=""):
    return _await(source, lambda latest: isinstance(latest, NoReading) and words in latest.reason)
