"""One charger on a bench, driven through the host's own interface, and a plain coordinator for many."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from valleyfill.chargers.live.base import Grants
from valleyfill.chargers.live.boards import LiveBoards, through
from valleyfill.chargers.live.events import Plug
from valleyfill.chargers.live.model import ModelPart
from valleyfill.chargers.live.world import World
from valleyfill.problem.horizon import Horizon

OSLO = ZoneInfo("Europe/Oslo")
SLOT_S = 900


def night_of(slots=8, start="2026-01-15 22:00", slot_s=SLOT_S):
    return Horizon(datetime.fromisoformat(start).replace(tzinfo=OSLO).timestamp(), OSLO, slots, slot_s)


def grants_of(night, schedule_kw, first=0, lease=None, fallback_kw=0.0, chargers=(0,)):
    """The same grant for each charger. A short schedule is filled up with zeros."""
    row = np.zeros(night.slots - first)
    row[: len(schedule_kw)] = schedule_kw
    count = len(chargers)
    leases = np.full(count, night.slots if lease is None else lease)
    return Grants(np.array(chargers), first, np.tile(row, (count, 1)), leases, np.full(count, fallback_kw))


def allowance_kw(grants):
    """[grant, slot - first_slot] The schedule until the lease ends, and the fallback after that."""
    slots = grants.first_slot + np.arange(grants.schedule_kw.shape[1])
    return np.where(slots < grants.lease_slots[:, None], grants.schedule_kw, grants.fallback_kw[:, None])


class Bench:
    """Times are in slots from the night's start."""

    def __init__(self, night=None, part=None, tape=None):
        self.night = night or night_of()
        self.part = part or ModelPart({"ev": "bus"}, ["bus"])
        self.world = World(self.part.ids, through([self.part]), tape)
        self.chargers = LiveBoards(self.part.ids, [self.part], self.world.request)
        if self.world.now_s < self.night.start_s:
            self.to(0)
            self.poll()

    @property
    def board(self):
        return self.part._boards["ev"].live

    def at(self, slots):
        return self.night.start_s + slots * self.night.slot_s

    def to(self, slots, *events):
        self.world.advance(self.at(slots), events)

    def now(self, kind, *values, **named):
        self.world.advance(self.world.now_s, [kind(self.world.now_s, 0, *values, **named)])

    def plug(self, need_kwh=50.0, leave=None, max_kw=7.4, min_kw=0.0):
        self.now(Plug, self.at(self.night.slots if leave is None else leave), need_kwh, max_kw, min_kw)

    def poll(self):
        return self.chargers.poll(self.night, self.world.now_s)

    def replan(self, first=0):
        return self.chargers.replan(self.night, first, np.array([0]))[1]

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
