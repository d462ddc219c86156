"""The shipped Mosquitto configuration and access list, with an authority that is made for the test."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.gateway.rig import Broker, Command, Tap, ThreadGateway, kind_of, until
from valleyfill import Hardware, ValleyfillError, plan
from valleyfill.chargers.model.backend import ModelBackend

DEPLOY = Path(__file__).parents[2] / "docs" / "deploy"
USERS = ("coordinator", "north", "south")


def make_certificate(folder, name, *options):
    key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", f"{name}.key"]
    command = ["openssl", "req", "-x509", *key, "-subj", f"/CN={name}", "-out", f"{name}.crt", *options]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)


def write_login(folder, user, password=None, authority="ca.crt", name=None):
    path = folder / f"{name or user}.toml"
    password = password or f"secret-of-{user}"
    path.write_text(f'username = "{user}"\npassword = "{password}"\nca_file = "{authority}"\n')
    path.chmod(0o600)
    return path


@pytest.fixture(scope="module")
def etc(mosquitto, tmp_path_factory):
    if not (shutil.which("openssl") and shutil.which("mosquitto_passwd")):
        pytest.skip("openssl and mosquitto_passwd are not both installed")
    folder = tmp_path_factory.mktemp("etc")
    (folder / "certs").mkdir()
    for authority in ("ca", "other"):
        make_certificate(folder, authority, "-addext", "keyUsage=critical,keyCertSign")
    leaf = ["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE"]
    make_certificate(folder / "certs", "broker", "-CA", "../ca.crt", "-CAkey", "../ca.key", *leaf)
    (folder / "valleyfill.passwords").write_text("".join(f"{user}:secret-of-{user}\n" for user in USERS))
    subprocess.run(
        ["mosquitto_passwd", "-U", folder / "valleyfill.passwords"], check=True, capture_output=True
    )
    shutil.copy(DEPLOY / "valleyfill.acl", folder)
    for user in USERS:
        write_login(folder, user)
    return folder


@pytest.fixture(scope="module")
def url(etc):
    settings = (DEPLOY / "mosquitto.conf").read_text().replace("/etc/mosquitto", str(etc))
    settings, listeners = re.subn(r"(?m)^listener 8883$", "listener {port} 127.0.0.1", settings)
    assert listeners == 1
    broker = Broker(etc, settings)
    yield f"mqtts://127.0.0.1:{broker.port}"
    broker.kill()


def test_another_gateways_credentials_publish_neither_prices_nor_this_ones_sums(
    url, etc, own, paper13, alone
):
    ids = paper13.fleet.ids
    own(ThreadGateway(url, ModelBackend(ids[:250]), etc / "north.toml"))
    own(ThreadGateway(url, ModelBackend(ids[250:]), etc / "south.toml"))
    coordinator, north, south = (own(Tap(url, etc / f"{user}.toml")) for user in USERS)

    def forge(round_):
        if round_.number == 2:
            for topic in ("coordinator", "orders/north", "orders/south", "gateways/north"):
                assert south.verdict(f"valleyfill/{topic}", b'{"kind": "forged"}') == "Not authorized"
            assert coordinator.verdict("valleyfill/gateways/north", b'{"kind": "forged"}') == "Not authorized"

    result = plan(
        paper13, hardware=Hardware(broker=url, credentials=etc / "coordinator.toml"), on_round=forge
    )
    np.testing.assert_allclose(result.schedules.kw, alone.schedules.kw, atol=0.01)
    until(lambda: north.of_kind("finish") and south.of_kind("finish") and coordinator.of_kind("schedules"))
    assert "forged" not in {kind_of(payload) for _, payload in coordinator.heard + north.heard}
    assert {topic for topic, _ in south.heard} == {"valleyfill/coordinator", "valleyfill/orders/south"}


def test_a_gateways_credentials_make_no_coordinator(url, etc, paper13):
    with pytest.raises(ValleyfillError, match="does not let this user publish on valleyfill/coordinator"):
        plan(paper13, hardware=Hardware(broker=url, credentials=etc / "north.toml"))


def test_the_certificate_must_come_from_the_authority_and_name_the_host(url, etc, paper13):
    stranger = write_login(etc, "coordinator", authority="other.crt", name="stranger")
    other_spelling = url.replace("127.0.0.1", "127.1")
    for broker, credentials in ((url, stranger), (url, None), (other_spelling, etc / "coordinator.toml")):
        with pytest.raises(ValleyfillError, match="certificate is not trusted"):
            plan(paper13, hardware=Hardware(broker=broker, credentials=credentials))


def test_the_wrong_scheme_is_named(url, broker, etc, paper13):
    credentials = etc / "coordinator.toml"
    with pytest.raises(ValleyfillError, match="If that port speaks TLS, use mqtts://"):
        plan(paper13, hardware=Hardware(broker=url.replace("mqtts", "mqtt"), credentials=credentials))
    with pytest.raises(ValleyfillError, match="If that port has no TLS, use mqtt://"):
        plan(paper13, hardware=Hardware(broker=broker.url.replace("mqtt", "mqtts") + "?wait=0.1"))


def test_the_command_logs_in_from_the_environment_and_prints_no_password(
    url, etc, own, tmp_path, monkeypatch
):
    (tmp_path / "ids.txt").write_text("ev1\n")
    monkeypatch.setenv("VALLEYFILL_MQTT_USERNAME", "north")
    monkeypatch.setenv("VALLEYFILL_MQTT_CA_FILE", str(etc / "ca.crt"))
    commands = []
    for password in ("secret-of-north", "secret-of-nobody"):
        monkeypatch.setenv("VALLEYFILL_MQTT_PASSWORD", password)
        commands.append(own(Command(tmp_path, "gateway", "--broker", url, "--models", tmp_path / "ids.txt")))
    right, wrong = commands
    right.await_log("gateway north has joined")
    wrong.expect(1)
    assert 'does not accept the password of "north"' in wrong.stderr
    assert "secret" not in right.stderr + wrong.stderr + right.stdout + wrong.stdout
