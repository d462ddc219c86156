"""`flash` runs this on a board, through mpremote, to learn what it is and what it holds."""

import gc
import sys


def survey() -> None:
    import json
    import os
    from binascii import hexlify
    from hashlib import sha256

    import machine

    def can_import(module: str, name: str = "__name__") -> bool:
        try:
            return hasattr(__import__(module), name)
        except ImportError:
            return False

    def add_digests(path: str) -> None:
        if os.stat(path)[0] & 0x4000:  # a folder
            digests[path] = ""
            for name in os.listdir(path):
                add_digests(path + "/" + name)
            return
        digest = sha256(b"")
        with open(path, "rb") as file:
            while block := file.read(256):
                digest.update(block)
        digests[path] = hexlify(digest.digest()[:8]).decode()

    digests: dict[str, str] = {}
    for name in os.listdir():
        if name in ("vfcharger", "vfwire", "valleyfill.json") or name.startswith("main.py"):
            add_digests(name)
    try:
        with open("main.py", "rb") as file:
            main = hexlify(file.read(320)).decode()
    except OSError:
        main = ""
    try:
        with open("valleyfill.json", "rb") as file:
            settings = json.loads(file.read())
        del settings["key"]  # it never leaves the board
    except (OSError, ValueError, KeyError, TypeError):
        settings = {}
    needs = (("binascii", "crc32"), ("os", "urandom"), ("select", "poll"), ("math", "sqrt"))
    space = os.statvfs(os.getcwd())
    found = {
        "release": sys.implementation.version[:3],
        "mpy_format": getattr(sys.implementation, "_mpy", 0) & 0xFF,
        "machine": getattr(sys.implementation, "_machine", sys.platform),
        "has_ulab": can_import("ulab"),
        "can_reset": hasattr(machine, "reset"),
        "lacks": [module + "." + name for module, name in needs if not can_import(module, name)],
        "free_flash_bytes": space[1] * space[4],
        "digests": digests,
        "main_start": main,
        "settings": settings,
    }
    print("survey:", json.dumps(found))


def clean_up() -> None:
    """The board was not reset, so unload the firmware and whatever an earlier flash has left."""
    if hasattr(globals().get("f"), "close"):
        globals().pop("f").close()  # an interrupted copy's file, which would overwrite ours if closed later
    globals().pop("run", None)
    for name in list(sys.modules):
        if name.split(".")[0] in ("vfcharger", "vfwire"):
            del sys.modules[name]
    gc.collect()


clean_up()
survey()
del clean_up, survey
