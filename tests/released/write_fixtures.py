"""Has the released source write the files in v1/: python -m tests.released.write_fixtures

The scenarios, faults.toml, profile.toml and credentials.toml are inputs, and are not written here.
"""

import base64
import json
import os
import shutil
import struct
import tempfile
from datetime import timedelta
from pathlib import Path

from tests.released import command_line
from tests.released.frames import STORED_NIGHT, Event, Host, Kind, Recorder, emulated_key, flashed_key
from tests.released.messages import COORDINATOR, ORDERS, Client
from tests.released.programs import V1, extract_release, mosquitto, private_copy, unix_board, wait_until
from tests.released.results import QUICK_START

RESULTS = ("schedule.csv", "summary.json")


def keep(source, target, *names):
    (V1 / target).mkdir(parents=True, exist_ok=True)
    for name in names:
        shutil.copyfile(source / name, V1 / target / name)


def write_results(release, work):
    commands = {
        name: "{\n" + ",\n".join(f'  "{key}": {json.dumps(facts)}' for key, facts in options.items()) + "\n }"
        for name, options in command_line.describe(release).items()
    }
    lines = ",\n".join(f' "{name}": {options}' for name, options in commands.items())
    (V1 / "commands.json").write_text(f"{{\n{lines}\n}}\n")
    release.run("compare", V1 / "street", "--out", work)
    keep(work, "results", "compare.json")
    for method in "exact", "uncontrolled":
        keep(work / method, f"results/{method}", *RESULTS)
    for command in "check", "groups":
        (V1 / f"results/{command}.json").write_text(release.run(command, V1 / "street", "--json"))
    for name in "link", "memory":
        text = release.run("bench", name, "--quick", "--json", "--out", work)
        first_entries = json.loads(text, object_hook=lambda table: {k: first(v) for k, v in table.items()})
        (V1 / f"results/{name}.json").write_text(json.dumps(first_entries, indent=1) + "\n")


def first(value):
    return value[:1] if isinstance(value, list) else value


def write_settings_and_keys(release, work, keys):
    flash = "flash", "--keys", keys, "--board", V1 / "profile.toml"
    release.run(*flash, "--out", work / "board", "--id", "ev1", "--output", "simulated")
    for output in "pilot", "openevse":
        options = "--link", "rs485", "--baud", 57600, "--output", output, "--phases", 3, "--max-amps", 32
        release.run(*flash, "--out", work / output, "--id", output, *options)
        keep(work / output, f"board/{output}", "valleyfill.json")
    with release.emulate(V1 / "pair", keys):  # This adds the emulator's secret.
        keep(keys.parent, "", "keys.json")


def write_stored_state(work):
    with unix_board(work / "board") as port, Host(port, flashed_key("ev1")) as host:
        host.open()
        host.simulate(Event.RESET, (1, 0, 0, 0))
        host.ask(Kind.DRIVER, "<B5i", 1, 1500, 6 * 3600, -1, 3000, 0)
        for night, need_wh, hours in (STORED_NIGHT - 86400, 2500, 24), (STORED_NIGHT, 9000, 2):
            host.poll(night, 0)
            host.simulate(Event.PLUG, (need_wh, 4 * 3600, 3600, 0))
            host.ask(Kind.REPLAN, "<IH", night, 0)
            host.ask(Kind.GRANT, "<IHHIH4H", night, 0, 3, 1380, 1, 1000, 2000, 3000, 0)
            host.simulate(Event.NONE, after_hours=hours)
        keep(work / "board", "board", "valleyfill.json", "live0.bin", "live1.bin")


def write_rehearsal(release, work):
    command = "run", V1 / "street", "--simulate", "--faults", V1 / "faults.toml", "--out", work / "rehearsal"
    # The process sends itself SIGTERM when it logs that the last of the faults is over.
    stop = """
import logging, signal
handler = logging.Handler()
handler.emit = lambda line: "from its journal" in line.getMessage() and signal.raise_signal(signal.SIGTERM)
logging.getLogger("valleyfill.live").addHandler(handler)
"""
    release.run(*command, setup=stop)
    keep(work / "rehearsal", "rehearsal", "journal.sqlite", "world.sqlite", *RESULTS)
    release.run(*command, status=3)
    keep(work / "rehearsal", "results/rehearsal", *RESULTS)


def write_real_run(release, work, keys):
    start_s = (QUICK_START + timedelta(days=1)).timestamp()
    set_clock = (
        f"import time; now = time.time; offset = {start_s} - now(); time.time = lambda: now() + offset"
    )
    with release.emulate(V1 / "quick", keys) as [url], Recorder(url) as port:
        boards = "--port", port.url, "--keys", keys
        release.run("driver", "ev1", "--plug", "--need-kwh", 0.06, "--hours", 1, *boards)
        with release.start("run", V1 / "quick", "--out", work / "real", *boards, setup=set_clock) as run:
            wait_until(lambda: any(joules[8] for joules in port.metered_joules()), run)
            run.stop()
    keep(work / "real", "real_run", "journal.sqlite", *RESULTS)


def coordinate(release, work, *boards):
    release.run("plan", V1 / "pair", "--out", work / "plan", *boards)
    release.run("run", V1 / "pair", "--simulate", "--out", tempfile.mkdtemp(dir=work), *boards)


def write_frames(release, work, keys):
    with release.emulate(V1 / "pair", keys, ports=2) as [url, _], Recorder(url) as port:
        boards = "--port", port.url, "--keys", keys
        [board] = json.loads(release.run("boards", "--json", *boards))
        text = json.dumps([board | {"port": "socket://127.0.0.1:7000"}], indent=1)
        (V1 / "results/boards.json").write_text(text + "\n")
        coordinate(release, work, *boards)
        release.run("driver", "ev1", "--default", "--need-kwh", 15, "--leave", "06:30", *boards)
        with Host(port.url, emulated_key("ev1")) as host:  # These are replies that a good run never gets.
            host.open()
            host.send(Kind.STEP, struct.pack("<HHBBff", 999, 2, 0, 0, 0.5, 1))  # Prices were missed.
            host.send(Kind.BEGIN, b"\0")  # Malformed.
            host.send(0x3F)  # An unknown kind.
            host.send(Kind.BEGIN, struct.pack("<qIH", 0, 1000, 5000))  # Too large.
            host.send(Kind.SLICE, bytes(8))  # Not ready.
            host.send(Kind.METER, struct.pack("<I", 1))  # Not this night.
        (V1 / "frames.txt").write_bytes(b"".join(port.lines))
    keep(work / "plan", "results/pair", *RESULTS)


def write_messages(release, work, keys):
    login = "--credentials", private_copy(V1 / "credentials.toml", work)
    with (
        mosquitto(work) as url,
        Client(url) as listener,
        Client(url) as client,
        release.emulate(V1 / "pair", keys) as [port],
        release.start("gateway", "--broker", url, "--port", port, "--keys", keys, *login) as gateway,
    ):
        client.wait_for(gateway, kind="knock")
        coordinate(release, work, "--broker", url)

        # These are orders that a good rehearsal never gives: with a deadline, refused, and not passed on.
        session = "0123456789abcdef"
        beat = client.wait_for(kind="beat", leading=True) | {"session": session, "clock_s": 100.0}
        client.publish(COORDINATOR, beat)
        life = client.wait_for(gateway, kind="presence", session=session)["life"]
        order = client.heard[[topic for topic, _ in client.heard].index(ORDERS)][1] | {"session": session}
        order["life"] = client.order(order | {"life": life, "number": 1}, gateway)["life"]
        client.publish(COORDINATOR, beat | {"clock_s": 101.0})
        relay = {
            "kind": "relay",
            "request": Kind.METER,
            "payloads": {"ev1": base64.b64encode(b"\1\0\0\0").decode()},
        }
        for number, more in enumerate([{"until_s": 1e6}, {"until_s": 1.0}, {"request": Kind.STEP}], 2):
            client.order(order | {"number": number, "task": relay | more}, gateway)
        gateway.stop()
        listener.wait_for(kind="farewell", sender=life[0])
    lines = (json.dumps(pair, separators=(",", ":")) + "\n" for pair in listener.heard)
    (V1 / "messages.jsonl").write_text("".join(lines))


def main():
    with tempfile.TemporaryDirectory() as folder:
        work, keys = Path(folder), Path(folder, "keys.json")
        os.environ["VALLEYFILL_CONFIG"] = folder
        release = extract_release(work)
        write_settings_and_keys(release, work, keys)
        write_stored_state(work)
        write_results(release, work)
        write_rehearsal(release, work)
        write_real_run(release, work, keys)
        write_frames(release, work, keys)
        write_messages(release, work, keys)


if __name__ == "__main__":
    main()
