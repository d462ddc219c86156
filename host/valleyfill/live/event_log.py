"""The log of a run. Its lines carry the time of the run's clock, which need not be the computer's."""

import logging
from datetime import datetime

from valleyfill.problem.horizon import Horizon

LOG = logging.getLogger("valleyfill.live")
CAR_LOG = logging.getLogger("valleyfill.live.cars")  # for cars that come and go as they should


def log_event(level: int, window: Horizon, now_s: float, text: str, log: logging.Logger = LOG) -> None:
    log.log(level, "%s %s", f"{datetime.fromtimestamp(now_s, window.zone):%Y-%m-%d %H:%M:%S}", text)
