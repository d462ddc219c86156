import logging
from contextlib import ExitStack

import pytest

from valleyfill import plan
from valleyfill.files import EXAMPLES
from valleyfill.inputs.load import load_scenario

pytest.importorskip("paho.mqtt", reason='the "mqtt" extra is not installed')

from tests.gateway import rig


@pytest.fixture(autouse=True)
def plain_surroundings(monkeypatch, caplog):
    for key in ("USERNAME", "PASSWORD", "CA_FILE"):
        monkeypatch.delenv(f"VALLEYFILL_MQTT_{key}", raising=False)
    monkeypatch.setattr(logging.getLogger("valleyfill"), "propagate", True)
    caplog.set_level(logging.INFO, "valleyfill")


@pytest.fixture
def own():
    """Takes something that was started, and kills it when the test ends."""
    with ExitStack() as stack:

        def take(started):
            stack.callback(started.kill)
            return started

        yield take


@pytest.fixture(scope="session")
def mosquitto():
    if not rig.MOSQUITTO:
        pytest.skip("Mosquitto is not installed (Debian: apt install mosquitto)")


@pytest.fixture
def broker(mosquitto, own, tmp_path):
    return own(rig.Broker(tmp_path))


@pytest.fixture(scope="session")
def paper13():
    return load_scenario(EXAMPLES / "paper13")


@pytest.fixture
def start(broker, own, paper13):
    """Starts a gateway in a thread, with models for one third of paper13's chargers."""

    def start(third, tamper=lambda sums: sums):
        return own(rig.ThreadGateway(broker.url, rig.TamperedBackend(paper13.fleet.ids[third::3], tamper)))

    return start


@pytest.fixture(scope="session")
def alone(paper13):
    """The plan with no broker."""
    return plan(paper13)
