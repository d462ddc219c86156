import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not os.environ.get("VALLEYFILL_SLOW_TESTS"):
        pytest.skip("VALLEYFILL_SLOW_TESTS is not set")


@pytest.fixture(autouse=True)
def own_configuration(tmp_path_factory, monkeypatch):
    """No test reads or writes the keys of the person who runs it."""
    monkeypatch.setenv("VALLEYFILL_CONFIG", str(tmp_path_factory.mktemp("configuration")))


@pytest.fixture(scope="session")
def reference():
    """The folder of reference cases, published data and the referee, which is not part of the project."""
    folder = os.environ.get("VALLEYFILL_REFERENCE")
    if not folder or not Path(folder, "referee.py").is_file():
        pytest.skip("VALLEYFILL_REFERENCE does not name the reference folder")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def valleyfill():
    """Runs the real command, and checks its exit status and that it printed no traceback."""

    def run(*arguments, status=0, **options):
        command = [sys.executable, "-m", "valleyfill", *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == status, done.stdout + done.stderr
        return done

    return run


@pytest.fixture(scope="session")
def referee(reference):
    """Has the independent referee score the schedule in `out` against a reference case."""

    def score(case, out, *flags, folder="cases"):
        command = [sys.executable, reference / "referee.py", reference / folder / case, out, *flags]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stdout + done.stderr

    return score
