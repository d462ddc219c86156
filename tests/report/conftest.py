import pytest

import valleyfill
from tests.report.helpers import write_scenario


@pytest.fixture(scope="session")
def scenario(tmp_path_factory):
    return write_scenario(tmp_path_factory.mktemp("night"))


@pytest.fixture(scope="session")
def plan(scenario):
    return valleyfill.plan(scenario)
