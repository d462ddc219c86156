import pytest

from tests.inputs.scenario_folder import ScenarioFolder


@pytest.fixture
def folder(tmp_path):
    return ScenarioFolder(tmp_path)
