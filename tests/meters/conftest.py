import logging

import pytest

from valleyfill.meters import connect, worker


@pytest.fixture(autouse=True)
def short_waits(monkeypatch, caplog):
    monkeypatch.setattr(connect, "_FIRST_READING_S", 0.05)
    monkeypatch.setattr(worker, "_FIRST_RETRY_S", 0.02)
    monkeypatch.setattr(worker, "_LONGEST_RETRY_S", 0.1)
    monkeypatch.setattr(logging.getLogger("valleyfill"), "propagate", True)
    caplog.set_level(logging.DEBUG, "valleyfill")
