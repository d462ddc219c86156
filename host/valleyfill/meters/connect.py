"""Opens the source that a scenario's [meter] or [grid_limit] names."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from valleyfill.errors import import_extra
from valleyfill.inputs.meter_settings import GridLimitSettings, MeterSettings
from valleyfill.meters.base import ReadingSource
from valleyfill.meters.latest import LatestReading
from valleyfill.meters.login import read_login
from valleyfill.meters.values import Settings
from valleyfill.meters.worker import Worker

_FIRST_READING_S = 2.0


def open_meter(
    settings: MeterSettings, folder: Path, on_reading: Callable[[], object] | None = None
) -> AbstractContextManager[ReadingSource]:
    """Read the meter in a thread of its own, until the context ends. `folder` is the scenario's.

    Entering waits up to two seconds for a first reading. A source that is down is no error, and is tried
    again for ever. InputError is raised only for a missing extra or an unusable credentials file.

    `on_reading`, such as an Event's `set`, is called in that thread after each reading, and must not block.
    """
    return _open("the meter", settings, folder, on_reading)


def open_grid_limit(
    settings: GridLimitSettings, folder: Path, on_reading: Callable[[], object] | None = None
) -> AbstractContextManager[ReadingSource]:
    """Like `open_meter`. A reading is one number of kW, or NO_LIMIT. The caller applies `failsafe_kw`."""
    return _open("the limit signal", settings, folder, on_reading)


@contextmanager
def _open(
    name: str, settings: Settings, folder: Path, on_reading: Callable[[], object] | None
) -> Iterator[ReadingSource]:
    readings = LatestReading(f"{name} at {settings.server}", settings.max_age_s, on_reading)
    worker = _worker_for(name, settings, folder, readings)
    worker.start()
    try:
        readings.attempted.wait(_FIRST_READING_S)
        yield readings
    finally:
        worker.stop()


def _worker_for(name: str, settings: Settings, folder: Path, readings: LatestReading) -> Worker:
    if settings.protocol == "modbus":
        import_extra("pymodbus", "modbus", f"reading {name} over Modbus")
        from valleyfill.meters.modbus import ModbusPoller

        return ModbusPoller(settings, readings)
    if settings.protocol == "mqtt":
        import_extra("paho.mqtt.client", "mqtt", f"reading {name} over MQTT")
        from valleyfill.meters.mqtt import MqttSubscriber

        return MqttSubscriber(settings, read_login(settings, folder), readings)
    from valleyfill.meters.http import HttpPoller

    return HttpPoller(settings, read_login(settings, folder), readings)
