"""Live nights on a few emulated boards behind gateways."""

import csv
import json
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from tests.gateway.rig import Command, Tap, ThreadGateway, until
from tests.outputs.bench import BenchSite, Grants
from valleyfill import Hardware, load_scenario
from valleyfill.chargers.base import ConnectOptions, Purpose
from valleyfill.chargers.connect import connect
from valleyfill.chargers.mqtt.broker_settings import read_broker_settings
from valleyfill.chargers.mqtt.gateway_pool import GatewayPool
from valleyfill.chargers.requests import DriverRequest
from valleyfill.chargers.serial.backend import SerialBackend
from valleyfill.chargers.serial.inbox import Inbox
from valleyfill.files import EXAMPLES
from valleyfill.gateway import service
from valleyfill.links.keys import Keys
from valleyfill.links.network import Network
from valleyfill.simulation.emulator.emulator import Emulator

FLEET = """id,bus,arrival,departure,energy_kwh,max_kw
a,633,2026-01-15 19:00,2026-01-15 21:00,4.5,6.6
b,633,2026-01-15 19:20,2026-01-15 21:00,2.7,3.7
c,671,2026-01-15 19:00,2026-01-15 20:30,3.6,6.6
d,652,2026-01-15 19:45,2026-01-15 21:00,1.8,6.6
"""


@pytest.fixture
def street(tmp_path):
    folder = shutil.copytree(EXAMPLES / "paper13", tmp_path / "street")
    (folder / "fleet.csv").write_text(FLEET)
    settings = folder / "scenario.toml"
    settings.write_text(settings.read_text().replace("slots = 52", "slots = 8").replace("0.954", "0.9"))
    return folder


@pytest.fixture
def emulator(mosquitto):
    """a and b are on one port, c and d on the other."""
    settings = {"output": {"kind": "simulated"}}
    with Emulator(dict.fromkeys("abcd", ()), Keys.open(), ports=2, heap_kib=128, settings=settings) as boards:
        yield boards


@pytest.fixture
def networks(emulator):
    with Network(emulator.urls[:1], Keys.open()) as one, Network(emulator.urls[1:], Keys.open()) as other:
        yield one, other


def test_a_simulated_night_charges_every_car(broker, networks, own, street, tmp_path):
    for network in networks:
        own(ThreadGateway(broker.url, SerialBackend(network)))
    run = own(
        Command(tmp_path, "run", street, "--simulate", "--broker", broker.url, "--out", tmp_path / "out")
    )
    run.expect(0)
    assert "2 gateways have 4 boards" in run.stderr
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["boards"]["count"] == 4
    drawn_kwh = dict.fromkeys("abcd", 0.0)
    for row in csv.DictReader((tmp_path / "out" / "schedule.csv").read_text().splitlines()):
        drawn_kwh[row["id"]] += float(row["kw"]) / 4
    assert drawn_kwh == pytest.approx({"a": 5, "b": 3, "c": 4, "d": 2}, abs=0.02)


def test_a_real_night_goes_on_while_gateways_come_and_go(broker, networks, own, street):
    """The driver's need is given at the site, and only the board knows it."""
    scenario, tap = load_scenario(street), own(Tap(broker.url))
    night = replace(scenario.horizon, start_s=round(time.time()) + 600)
    inbox = Inbox(None)
    first = own(ThreadGateway(broker.url, SerialBackend(networks[0], inbox)))
    hardware = Hardware(broker=f"{broker.url}?wait=3")

    with inbox, connect(ConnectOptions(hardware, Purpose.RUN, scenario.fleet)) as backend:
        chargers = BenchSite(backend, scenario.fleet)

        def heard():
            return chargers.poll(night, time.time()).heard.tolist()

        assert heard() == [True, True, False, False]
        own(ThreadGateway(broker.url, SerialBackend(networks[1])))
        until(lambda: all(heard()))

        with ThreadPoolExecutor() as driver:
            request = DriverRequest(need_kwh=3, leave_in_hours=4, max_kw=3, plugged=True)
            told = driver.submit(inbox.post, "a", request, 60)
            until(lambda: heard() and told.done())
            told.result()
        _, planners = chargers.planners(night, 0, np.array([0]))
        planners.begin()
        kw = planners.finish().kw
        assert kw.sum() * night.slot_hours == pytest.approx(3, abs=0.01)
        assert all(json.loads(order)["task"].get("stays") is None for order in tap.of_kind("begin"))

        grants = Grants(np.array([0]), 0, kw, np.array([8]), np.zeros(1))
        first.kill()
        assert heard() == [False, False, True, True]
        assert not chargers.grant(night, grants).any()
        own(ThreadGateway(broker.url, SerialBackend(networks[0])))
        until(lambda: all(heard()))
        assert chargers.grant(night, grants).all()


def test_a_board_that_was_off_is_found_and_announced(broker, emulator, own, monkeypatch):
    monkeypatch.setattr(service, "SEARCH_EVERY_S", 0.3)
    emulator.set_linked("b", False)
    with (
        Network(emulator.urls[:1], Keys.open()) as network,
        GatewayPool(read_broker_settings(broker.url)) as pool,
    ):
        gateway = own(ThreadGateway(broker.url, SerialBackend(network)))
        pool.wait_for(["a"])
        assert pool.owners().keys() == {"a"}
        emulator.set_linked("b", True)
        until(lambda: pool.owners().keys() == {"a", "b"})
        gateway.kill()
