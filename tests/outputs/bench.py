"""One charger on a bench, driven through the host's own interface."""

from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from valleyfill.chargers.base import Backend
from valleyfill.chargers.model.backend import ModelBackend
from valleyfill.chargers.requests import Grant, Lower
from valleyfill.chargers.serial.live import in_process, send_packed
from valleyfill.chargers.simulated_events import Plug
from valleyfill.live.site import Site
from valleyfill.live.window_record import Allowances
from valleyfill.problem.fleet import fleet_from_stays
from valleyfill.problem.horizon import Horizon
from valleyfill.simulation.events import Event
from valleyfill.simulation.simulator import Simulator

OSLO = ZoneInfo("Europe/Oslo")
SLOT_S = 900


def night_of(slots=8, start="2026-01-15 22:00", slot_s=SLOT_S):
    return Horizon(datetime.fromisoformat(start).replace(tzinfo=OSLO).timestamp(), OSLO, slots, slot_s)


def one_charger():
    return fleet_from_stays({"ev": []}, ["bus"])


class Grants(NamedTuple):
    chargers: np.ndarray
    first_slot: int
    schedule_kw: np.ndarray  # [grant, slot - first_slot]
    lease_slots: np.ndarray
    fallback_kw: np.ndarray


def grants_of(night, schedule_kw, first=0, lease=None, fallback_kw=0.0):
    """A grant for the first charger. A short schedule is filled up with zeros."""
    kw = np.zeros((1, night.slots - first))
    kw[0, : len(schedule_kw)] = schedule_kw
    return Grants(
        np.array([0]), first, kw, np.array([night.slots if lease is None else lease]), np.array([fallback_kw])
    )


def allowance_kw(grants):
    """[grant, slot - first_slot] The schedule until the lease ends, and the fallback after that."""
    slots = grants.first_slot + np.arange(grants.schedule_kw.shape[1])
    return np.where(slots < grants.lease_slots[:, None], grants.schedule_kw, grants.fallback_kw[:, None])


class MeterArrays(NamedTuple):
    heard: np.ndarray
    drawn_kw: np.ndarray
    outside_kwh: np.ndarray
    unmet_kwh: np.ndarray


class BenchSite(Site):
    """The coordinator's view of the chargers, with shorter ways to give grants and to read meters."""

    def __init__(self, backend, fleet=None):
        fleet = fleet or one_charger()
        super().__init__(fleet, sorted(set(fleet.buses)), backend)

    def lower(self, night, grants):
        return self._send(Lower, night, grants)

    def grant(self, night, grants):
        return self._send(Grant, night, grants)

    def meters(self, night):
        records, joules = self.read_meters(night), np.zeros((len(self.ids), night.slots + 2))
        for name, record in records.items():
            joules[self.ids.index(name)] = [*record.drawn_j, record.outside_j, record.unmet_j]
        kwh, heard = joules / 3.6e6, np.isin(self.ids, list(records))
        return MeterArrays(heard, kwh[:, :-2] / night.slot_hours, kwh[:, -2], kwh[:, -1])

    def _send(self, phase, night, grants):
        count, chargers = len(self.ids), grants.chargers
        new = Allowances(np.zeros((count, night.slots)), np.zeros(count, dtype=int), np.zeros(count))
        new.kw[chargers, grants.first_slot :] = grants.schedule_kw
        new.lease_slots[chargers], new.fallback_kw[chargers] = grants.lease_slots, grants.fallback_kw
        return self.send_allowances(phase, night, new, chargers, grants.first_slot)


class ServiceBackend(Backend):
    """Services of the firmware that run in this process, by id."""

    def __init__(self, services):
        self.services = services

    @property
    def ids(self):
        return self.services

    def send(self, requests):
        return send_packed(requests, in_process(self.services))


class Bench:
    """Times are in slots from the night's start."""

    def __init__(self, night=None, backend=None):
        self.night = night or night_of()
        self.backend = backend or ModelBackend(["ev"])
        self.simulator = Simulator(["ev"], self.backend)
        self.chargers = BenchSite(self.simulator)
        if self.simulator.now_s < self.night.start_s:
            self.to(0)
            self.poll()

    @property
    def board(self):
        return self.backend.services["ev"].live

    def at(self, slots):
        return self.night.start_s + slots * self.night.slot_s

    def to(self, slots, *events):
        self.simulator.advance(self.at(slots), events)

    def now(self, kind, *values, **named):
        self.simulator.advance(self.simulator.now_s, [Event(self.simulator.now_s, 0, kind(*values, **named))])

    def plug(self, need_kwh=50.0, leave=None, max_kw=7.4, min_kw=0.0):
        departure_s = self.at(self.night.slots if leave is None else leave)
        self.now(Plug, departure_s - self.simulator.now_s, need_kwh, max_kw, min_kw)

    def poll(self):
        return self.chargers.poll(self.night, self.simulator.now_s)

    def replan(self, first=0):
        return self.chargers.planners(self.night, first, np.array([0]))[1]

    def commit(self, schedule_kw, first=0, **terms):
        self.poll()
        self.replan(first)
        grants = grants_of(self.night, schedule_kw, first, **terms)
        assert self.chargers.lower(self.night, grants).all()
        assert self.chargers.grant(self.night, grants).all()

    def drawn(self):
        self.poll()
        meters = self.chargers.meters(self.night)
        assert meters.heard.all()
        return meters.drawn_kw[0]

    def follow_own_plans(self, first=0):
        """Commit the board's even spread whenever it asks, until the night ends."""
        for slot in range(first, self.night.slots):
            self.to(slot)
            if self.poll().stale[0]:
                planners = self.replan(slot)
                planners.begin()
                self.commit(planners.finish().kw[0], slot)
        self.to(self.night.slots)
