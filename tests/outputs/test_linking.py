"""Linked and shortened firmware does what its source does."""

import sys
from textwrap import dedent
from types import ModuleType

import pytest

from valleyfill.boardkit import linking
from valleyfill.boardkit.shortening import shorten

SOURCES = {
    "fw": "",
    "fw.units": """
        KILO, _HALF = 1000, 1 / 2
        MEGA = KILO * KILO
        def _twice(x): return x / _HALF
        def scale(value, by=KILO): return _twice(value) * by
        class Base:
            def __init__(self): self._kept = "base"
            def kept(self): return self._kept
    """,
    "fw.main": """
        from fw import units
        from fw.units import MEGA, Base as Parent
        TYPE_CHECKING = False
        if TYPE_CHECKING:
            import nothing
        _calls = 0
        class Child(Parent):
            def __init__(self, a):
                super().__init__()
                self._also = a
            def both(self): return self.kept(), self._also
        def hidden(units, MEGA): return units.real + MEGA
        def run(first):
            global _calls
            _calls += 1
            scale = units.scale(first, by=3)
            from fw.extra import more
            return scale, MEGA, hidden(1, 2), Child(4).both(), (lambda first: first + _calls)(7), more(first)
    """,
    "fw.extra": """
        from fw import units
        def scale(x): return -x
        def more(x): return [scale(units.scale(x + i)) for i in range(2)]
    """,
}


@pytest.fixture
def build(monkeypatch):
    monkeypatch.setattr(linking, "ROOTS", ("fw.main",))
    return lambda sources: shorten(linking.link({name: dedent(text) for name, text in sources.items()}))


def test_the_linked_program_gives_the_same_answer(build, monkeypatch):
    linked = build(SOURCES)
    assert linked.keys() == {"fw.main", "fw.extra"}
    assert not any(
        word in "".join(linked.values()) for word in ("KILO", "_twice", "_kept", "first", "nothing")
    )
    for name in "fw", "fw.main", "fw.extra":
        monkeypatch.setitem(sys.modules, name, ModuleType(name))
        exec(linked.get(name, ""), vars(sys.modules[name]))
    assert sys.modules["fw.main"].run(5) == (30, 1000000, 3, ("base", 4), 8, [-10000, -12000])


@pytest.mark.parametrize(
    ("main", "other", "complaint"),
    [
        ("from fw import other\nx = other", "", "only read"),
        ("from fw import other\nother.x = 1", "x = 0", "only read"),
        ("from fw import other\nstate = []", "state = []", "rename one"),
        ("from fw import other\nx = len([])", "len = 3", "rename one"),
        ("from fw import other", "from fw import main", "cycle"),
    ],
)
def test_what_could_change_its_meaning_is_refused(build, main, other, complaint):
    with pytest.raises(linking.LinkError, match=complaint):
        build({"fw": "", "fw.main": main, "fw.other": other})


def test_attributes_with_a_unit_are_shortened_where_every_use_can_be_followed(build):
    source = """
        import time
        class Clock:
            STORED = ("start_ms", "pause_ms")
            limit_ms = 9
            def __init__(self): self.start_ms, self.pause_ms, self.named_ms = 1, 2, 3
            def total_ms(self): return self.start_ms + self.pause_ms + self.limit_ms
            def ticks_ms(self): return time.ticks_ms()
        def run():
            clock, start_ms = Clock(), 5
            clock.pause_ms += start_ms
            stored = [getattr(clock, name) for name in Clock.STORED]
            return stored, clock.total_ms(), getattr(clock, "named_ms")
    """
    shortened, namespace = build({"fw": "", "fw.main": source})["fw.main"], {}
    assert not any(name in shortened for name in (".start_ms", "pause_ms", "total_ms"))
    assert "time.ticks_ms()" in shortened
    exec(shortened, namespace)
    assert namespace["run"]() == ([1, 7], 17, 3)


def test_public_names_are_shortened_unless_micropython_or_a_script_uses_them(build):
    source = """
        class Tank:
            def __init__(self): self.litres, self.spilt = [], 0
            def append(self, litres): self.litres.append(litres)
            def content(self): return sum(self.litres)
            def tick(self): return self.spilt
        def measure(content): return content + 1
        def run():
            tank = Tank()
            tank.append(2)
            tank.spilt = 5
            return measure(tank.content()), tank.tick()
    """
    shortened, namespace = build({"fw": "", "fw.main": source})["fw.main"], {}
    assert not any(name in shortened for name in ("Tank", "litres", "spilt", "content", "measure"))
    assert "def tick" in shortened
    exec(shortened, namespace)
    assert namespace["run"]() == (3, 5)


def test_a_method_of_a_peripheral_keeps_its_name(build):
    source = "from machine import PWM\nclass Lamp:\n    def freq(self): return PWM(1).freq()"
    assert "PWM(1).freq()" in build({"fw": "", "fw.main": source})["fw.main"]


@pytest.mark.parametrize("statement", ["from machine import I2C", "import machine\nmachine.I2C", "import re"])
def test_objects_whose_attributes_are_unknown_are_refused(build, statement):
    with pytest.raises(linking.LinkError, match="not known"):
        build({"fw": "", "fw.main": statement})
