"""A made-up kind of charger that runs none of our firmware.

Each wallbox has a car that wants 6 kWh, and its planner runs beside it. It has no meter.
"""

from contextlib import contextmanager

from valleyfill.chargers import requests
from valleyfill.chargers.base import Backend
from valleyfill.chargers.model.planners import ModelPlanners
from valleyfill.problem.fleet import Stay, fleet_from_stays

CAPABILITIES = requests.Capabilities(min_a=8, step_a=2, phases=3, periods=48)


@contextmanager
def open_backend(urls, _options):
    yield WallboxBackend([url.removeprefix("wallbox://") for url in urls])


class WallboxBackend(Backend):
    def __init__(self, ids):
        self.grants = dict.fromkeys(ids)

    @property
    def ids(self):
        return self.grants

    def planners(self, request):
        request = request.only(self.ids)
        fleet, horizon = request.fleet, request.horizon
        if not request.load_stays:
            stay = Stay(round(1000 * horizon.start_s), round(1000 * horizon.end_s), 6, 11, 0)
            fleet = fleet_from_stays({name: [stay] for name in fleet.ids}, fleet.buses)
        return ModelPlanners(fleet, horizon, request.points, warm_kw=request.warm_kw)

    def send(self, sent):
        return {name: self._reply(name, request) for name, request in sent.items() if name in self.ids}

    def _reply(self, name, request):
        match request:
            case requests.Describe():
                return CAPABILITIES
            case requests.Poll():
                return requests.Status(True, True, stale=self.grants[name] is None, watts_per_amp=690)
            case requests.Grant():
                self.grants[name] = request
            case requests.ReadMeter() | requests.Simulate() | requests.DriverRequest():
                return requests.Refused(f"has no {type(request).__name__}")
        return requests.Acknowledged()
