"""The names in the linked firmware: no subpackages, and all that the code around it uses."""

import ast
from pathlib import Path

import pytest

from valleyfill.boardkit import linking
from valleyfill.boardkit.compiling import compile_firmware, firmware_sources
from valleyfill.boardkit.flashing import FIRMWARE_MAIN
from valleyfill.boardkit.names import BOOT_NAMES, RUNNING_NAMES, micropython_attributes
from valleyfill.simulation.emulator import process


def test_no_folder_on_a_board_serves_only_to_hold_other_modules():
    nested = [path for path in compile_firmware() if path.count("/") > 1]
    assert nested == ["vfcharger/control/__init__.mpy"]


def link(monkeypatch, *statements):
    monkeypatch.setattr(linking, "ROOTS", ("fw.main",))
    sources = dict.fromkeys(["fw", "fw.a", "fw.b", "fw.a.x", "fw.b.x"], "")
    main = "\n    ".join(["def run():", *statements])
    return linking.link(sources | {"fw.b.y": "def go(): pass", "fw.main": main})


def test_imports_within_functions_follow_their_modules(monkeypatch):
    linked = link(monkeypatch, "from fw.a import x", "from fw.b.y import go")
    assert linked.keys() == {"fw.main", "fw.x", "fw.y"}
    assert linked["fw.main"] == "def run():\n    from fw import x\n    from fw.y import go\n"


def test_two_modules_that_would_get_one_name_are_refused(monkeypatch):
    with pytest.raises(linking.LinkError, match="same name"):
        link(monkeypatch, "from fw.a import x", "from fw.b import x as other")


@pytest.mark.parametrize("path", [FIRMWARE_MAIN, Path(process.__file__).parent / "onboard" / "shim.py"])
def test_the_code_that_starts_the_firmware_uses_only_names_that_are_kept(path):
    firmware = [node for source in firmware_sources().values() for node in ast.walk(ast.parse(source))]
    defined = {node.name for node in firmware if isinstance(node, ast.FunctionDef)}
    defined |= {n.attr for n in firmware if isinstance(n, ast.Attribute) and isinstance(n.ctx, ast.Store)}
    nodes = list(ast.walk(ast.parse(path.read_text())))
    used = {
        node.attr for node in nodes if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self"
    }
    used |= {node.name for node in nodes if isinstance(node, ast.alias)}
    assert used & defined <= BOOT_NAMES | RUNNING_NAMES | micropython_attributes([], set())
