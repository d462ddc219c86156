"""Passwords and TLS, against a real Mosquitto and an HTTPS server."""

import shutil
import ssl
import subprocess
import sys

import pytest

pytest.importorskip("paho.mqtt", reason='the "mqtt" extra is not installed')

from tests.gateway.rig import MOSQUITTO, Broker
from tests.meters.scripted import http_answer, scripted
from tests.meters.watching import meter, no_reading, reading_of
from valleyfill.errors import InputError
from valleyfill.inputs.meter_settings import MeterSettings
from valleyfill.meters.login import read_login

LOGINS = {
    "good": 'username = "site"\npassword = "hunter2"\nca_file = "server.crt"',
    "wrong": 'username = "site"\npassword = "hunter3"\nca_file = "server.crt"',
    "untrusting": 'username = "site"\npassword = "hunter2"',
}


@pytest.fixture(scope="module")
def etc(tmp_path_factory):
    if not shutil.which("openssl"):
        pytest.skip("openssl is not installed")
    folder = tmp_path_factory.mktemp("etc")
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout server.key"
    command += " -out server.crt -subj /CN=meter -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    for name, text in LOGINS.items():
        (folder / name).write_text(text)
        (folder / name).chmod(0o600)
    return folder


def test_https_checks_the_certificate_and_sends_the_password(etc, caplog):
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(etc / "server.crt", etc / "server.key")

    def answer(request):
        known = b"Authorization: Basic c2l0ZTpodW50ZXIy\r\n" in request
        return http_answer("5") if known else http_answer("", "401 Unauthorized")

    with scripted(answer, tls) as port:
        keys = {"url": f"https://127.0.0.1:{port}", "unit": "kW"}
        with meter(keys, etc, credentials="good") as source:
            reading_of(source, 5)
        with meter(keys, etc, credentials="wrong") as source:
            no_reading(source, "401. Check the credentials")
        with meter(keys, etc, credentials="untrusting") as source:
            no_reading(source, "certificate that is not trusted")
        with meter(keys, etc, credentials="good", url=f"https://localhost:{port}") as source:
            no_reading(source, "Hostname mismatch")
    assert "hunter" not in caplog.text and "c2l0ZT" not in caplog.text


def test_mqtts_logs_in_from_the_file_and_never_from_the_environment(etc, caplog, monkeypatch):
    if not (MOSQUITTO and shutil.which("mosquitto_passwd")):
        pytest.skip("Mosquitto and mosquitto_passwd are not both installed")
    monkeypatch.setenv("VALLEYFILL_MQTT_USERNAME", "site")
    monkeypatch.setenv("VALLEYFILL_MQTT_PASSWORD", "hunter2")
    (etc / "guest").write_text('ca_file = "server.crt"')
    subprocess.run(["mosquitto_passwd", "-c", "-b", etc / "users", "site", "hunter2"], check=True)
    files = f"certfile {etc}/server.crt\nkeyfile {etc}/server.key\npassword_file {etc}/users"
    broker = Broker(etc, "listener {port} 127.0.0.1\n" + files)
    try:
        keys = {"url": f"mqtts://127.0.0.1:{broker.port}", "topic": "load", "unit": "kW"}
        for login, cause in [
            ("good", "has sent nothing new on load"),
            ("wrong", "refuses the connection"),
            ("guest", "refuses the connection"),
            ("untrusting", "certificate that is not trusted"),
        ]:
            with meter(keys, etc, credentials=login) as source:
                no_reading(source, cause)
        assert read_login(MeterSettings(**keys), etc).username is None
    finally:
        broker.kill()
    assert "hunter" not in caplog.text


def test_a_password_without_tls_is_a_warning_except_on_loopback(etc, caplog):
    for host in ("127.0.0.1", "meter.invalid"):  # this makes no connection
        login = read_login(MeterSettings(url=f"http://{host}", unit="W", credentials="good"), etc)
    assert len(caplog.messages) == 1 and "http://meter.invalid is sent without TLS" in caplog.text
    assert "hunter" not in caplog.text + repr(login)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (None, "cannot be read"),
        ("password = hunter2", "must be TOML"),
        ('password = "hunter2"', "no username"),
    ],
)
def test_unusable_credentials_are_an_error_that_names_the_file(tmp_path, text, cause):
    if text:
        (tmp_path / "login.toml").write_text(text)
    with pytest.raises(InputError, match=f"login.toml.*{cause}") as caught:
        read_login(MeterSettings(url="http://127.0.0.1", unit="W", credentials="login.toml"), tmp_path)
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("module", "extra", "keys"),
    [("pymodbus", "modbus", {"preset": "sdm630"}), ("paho.mqtt.client", "mqtt", {"topic": "a", "unit": "W"})],
)
def test_a_missing_extra_is_named(monkeypatch, module, extra, keys):
    monkeypatch.setitem(sys.modules, module, None)
    with (
        scripted(lambda _: []) as port,
        pytest.raises(InputError, match=rf'pip install "valleyfill\[{extra}\]"'),
        meter(keys, url=f"{extra}://127.0.0.1:{port}"),
    ):
        pass
