"""Runs the command of today's source or of the released source, and the programs that it works with."""

import getpass
import io
import os
import shutil
import socket
import subprocess
import sys
import tarfile
import tempfile
import time
import tomllib
from contextlib import contextmanager
from pathlib import Path

import platformdirs
import pytest
import serial

RELEASE = "f43e31bdc990e438649e1a8543c9f1ede483889a"
ROOT = Path(__file__).resolve().parents[2]
V1 = Path(__file__).with_name("v1")
TIMEOUT_S = 120

# Each process checks where its packages come from, and then does what `python -m valleyfill` does.
_LAUNCHER = """
import importlib.util, pathlib, runpy, sys
source = sys.argv.pop(1)
for package in "valleyfill", "vfwire", "vfcharger":
    origin = pathlib.Path(importlib.util.find_spec(package).origin).resolve()
    assert origin.is_relative_to(source), f"{origin} is not in {source}"
{setup}
runpy.run_module("valleyfill", run_name="__main__", alter_sys=True)
"""


def wait_until(condition, *processes):
    """Returns the condition's first true result. Fails early if one of the processes ends."""
    deadline = time.monotonic() + TIMEOUT_S
    while not (result := condition()):
        in_time = time.monotonic() < deadline and all(process.running for process in processes)
        assert in_time, "".join(process.stdout + process.stderr for process in processes)
        time.sleep(0.02)
    return result


class Process:
    """A program in the background. Leaving its `with` block ends it."""

    def __init__(self, command, **options):
        self._folder = tempfile.TemporaryDirectory()
        self._stdout, self._stderr = Path(self._folder.name, "out"), Path(self._folder.name, "err")
        with self._stdout.open("w") as out, self._stderr.open("w") as err:
            options = {"stdin": subprocess.DEVNULL, "stdout": out, "stderr": err} | options
            self._process = subprocess.Popen(list(map(str, command)), **options)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.wait()
        self._folder.cleanup()

    @property
    def running(self):
        return self._process.poll() is None

    @property
    def stdout(self):
        return self._stdout.read_text()

    @property
    def stderr(self):
        return self._stderr.read_text()

    def expect(self, *statuses):
        assert self._process.wait(TIMEOUT_S) in statuses, self.stdout + self.stderr
        assert "Traceback" not in self.stderr, self.stderr

    def stop(self):
        """Sends SIGTERM, after which `run` and `gateway` exit with 0."""
        self._process.terminate()
        self.expect(0)


class Version:
    """The `valleyfill` command of the source tree in `source`."""

    def __init__(self, source, **variables):
        self.source, self._variables = source, variables

    def start(self, *arguments, setup=""):
        """`setup` is Python code that the process runs first."""
        launcher = _LAUNCHER.replace("{setup}", setup)
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"} | self._variables
        return Process([sys.executable, "-P", "-c", launcher, self.source, *arguments], env=environment)

    def run(self, *arguments, status=0, setup=""):
        """Checks the exit status, and returns what the command printed on stdout."""
        with self.start(*arguments, setup=setup) as process:
            process.expect(status)
            return process.stdout

    @contextmanager
    def emulate(self, scenario, keys, ports=1):
        """Serves an emulated board for each car, and yields the URLs of their ports."""
        with self.start("emulate", scenario, "--keys", keys, "--ports", ports) as process:
            wait_until(lambda: process.stdout.count("\n") >= ports, process)
            yield process.stdout.split()


TODAY = Version(ROOT)


def extract_release(folder):
    """Unpacks the released source, with a cache of its own so that it shares no compiled firmware."""
    source, cache = folder.resolve() / "source", folder / "cache"
    command = ["git", "-C", ROOT, "archive", RELEASE, "host", "shared", "firmware", "boards"]
    if not shutil.which("git") or (done := subprocess.run(command, capture_output=True)).returncode:
        pytest.skip(f"the released source is needed, and there is no git history with commit {RELEASE[:7]}")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        for member in filter(tarfile.TarInfo.isfile, archive):
            (source / member.name).parent.mkdir(parents=True, exist_ok=True)
            (source / member.name).write_bytes(archive.extractfile(member).read())

    # The MicroPython runtime holds no firmware, and a copy saves its download.
    usual_cache = Path(os.environ.get("VALLEYFILL_CACHE") or platformdirs.user_cache_path("valleyfill"))
    for runtime in usual_cache.glob("micropython-*"):
        shutil.copytree(runtime, cache / runtime.name, ignore=shutil.ignore_patterns(".*"))
    path = os.pathsep.join(str(source / name) for name in ("host", "shared", "firmware"))
    return Version(source, PYTHONPATH=path, VALLEYFILL_CACHE=str(cache))


def private_copy(file, folder):
    """Git keeps no permissions, and the command warns of secrets that other users can read."""
    copy = Path(shutil.copy(file, folder))
    copy.chmod(0o600)
    return copy


@contextmanager
def unix_board(folder):
    """Boots the files in `folder` on MicroPython's unix port, and yields the name of its serial port."""
    pytest.importorskip("micropython_unix", reason="the unix port has no wheel for this platform")
    board_end, host_end = os.openpty()
    port = os.ttyname(host_end)
    serial.Serial(port).close()  # This leaves the pseudo-terminal in raw mode.
    command = [sys.executable, "-m", "micropython_unix", "-X", "heapsize=128k", "-i", "main.py"]
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), board_end)
    try:
        with Process(command, cwd=folder, env=os.environ | {"HOME": str(folder.parent)}, **streams):
            yield port
    finally:
        os.close(board_end)
        os.close(host_end)


@contextmanager
def mosquitto(folder):
    """Yields the URL of a broker on loopback. It checks the password of the user in credentials.toml."""
    pytest.importorskip("paho.mqtt", reason='the "mqtt" extra is not installed')
    path = os.pathsep.join([*os.get_exec_path(), "/usr/sbin", "/usr/local/sbin"])
    broker, add_user = (shutil.which(name, path=path) for name in ("mosquitto", "mosquitto_passwd"))
    if not (broker and add_user):
        pytest.skip("Mosquitto is not installed (Debian: apt install mosquitto)")
    login, passwords = tomllib.loads((V1 / "credentials.toml").read_text()), folder / "passwords"
    subprocess.run([add_user, "-c", "-b", passwords, login["username"], login["password"]], check=True)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    settings = folder / "mosquitto.conf"
    settings.write_text(
        f"user {getpass.getuser()}\nlistener {port} 127.0.0.1\nset_tcp_nodelay true\n"
        f"allow_anonymous true\npassword_file {passwords}\n"
    )
    with Process([broker, "-c", settings]) as process:
        wait_until(lambda: " running" in process.stderr, process)
        yield f"mqtt://127.0.0.1:{port}"
