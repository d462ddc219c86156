"""URLs and credentials. `read_broker_settings` opens no connection, so no name here is ever looked up."""

import pytest

from tests.gateway.rig import Command, Tap
from valleyfill import Hardware, InputError
from valleyfill.chargers.mqtt.broker_settings import read_broker_settings
from valleyfill.gateway.service import gateway_name


@pytest.mark.parametrize("host", ["localhost", "LOCALHOST", "127.0.0.1", "127.8.9.1", "[::1]"])
def test_loopback_needs_no_tls(host):
    assert read_broker_settings(f"mqtt://{host}").port == 1883


@pytest.mark.parametrize("host", ["broker.invalid", "localhost.invalid", "127.0.0.1.invalid", "192.0.2.1"])
def test_any_other_host_needs_tls_or_the_flag(host):
    with pytest.raises(InputError, match="needs TLS"):
        read_broker_settings(f"mqtt://{host}")
    assert read_broker_settings(f"mqtt://{host}", allow_plaintext=True).tls is None
    secure = read_broker_settings(f"mqtts://{host}", allow_plaintext=True)
    assert (secure.port, secure.tls.check_hostname) == (8883, True)


def test_the_command_refuses_plaintext_before_it_connects(broker, own, tmp_path):
    """127.1 leads to the test's own broker, but is not one of the spellings that count as loopback."""
    (tmp_path / "ids.txt").write_text("ev1\n")
    tap = own(Tap(broker.url))
    words = "gateway", "--broker", f"mqtt://127.1:{broker.port}", "--models", tmp_path / "ids.txt"
    refused = own(Command(tmp_path, *words))
    refused.expect(2)
    assert "needs TLS" in refused.stderr
    assert not tap.heard
    own(Command(tmp_path, *words, "--allow-plaintext")).await_log("has joined")


@pytest.mark.parametrize(
    "url",
    [
        *["", "localhost:1883", "http://localhost", "mqtt://", "mqtt://localhost:0", "mqtt://localhost:x"],
        *[
            "mqtt://[::1",
            "mqtts://a..b",
            "mqtt://localhost/a/+",
            "mqtt://localhost/a/#",
            "mqtt://localhost/$SYS",
        ],
        *["mqtt://localhost?wait=0", "mqtt://localhost?wait=nan", "mqtt://localhost?password=hunter2"],
        *["mqtt://me:hunter2@localhost", "mqtt://me:hunter2/@localhost"],
    ],
)
def test_a_bad_url_is_refused_and_not_repeated(url):
    with pytest.raises(InputError, match="--broker") as refusal:
        read_broker_settings(url)
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('username = "a"\npassword = hunter2', "row 2: the credentials must be TOML"),
        ('username = "a"\npasword = "hunter2"', 'did you mean "password"'),
        ('password = "hunter2"', "no username"),
        ('username = "a"\npassword = 1234', "password must be text"),
        ("version = 2", "Upgrade valleyfill"),
        ('ca_file = "missing.pem"', "missing.pem: the authority's certificate cannot be read"),
        ('ca_file = "login.toml"', "none in PEM form"),
    ],
)
def test_bad_credentials_are_named_and_not_repeated(tmp_path, text, cause):
    (tmp_path / "login.toml").write_text(text)
    with pytest.raises(InputError, match=cause) as refusal:
        read_broker_settings("mqtts://localhost", tmp_path / "login.toml")
    assert "hunter2" not in str(refusal.value)


def test_a_file_comes_before_the_environment_and_must_be_private(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("VALLEYFILL_MQTT_USERNAME", "south")
    path = tmp_path / "login.toml"
    path.write_text('version = 1\nusername = "north"\npassword = "hunter2"\n')
    path.chmod(0o644)
    access = read_broker_settings("mqtt://localhost", path)
    assert (access.username, access.password) == ("north", "hunter2")
    assert "chmod 600" in caplog.text
    assert "hunter2" not in f"{access} {access!r} {caplog.text}"


def test_a_brokers_options_need_a_broker():
    with pytest.raises(InputError, match="add --broker"):
        Hardware(allow_plaintext=True)


def test_a_gateway_is_named_by_its_user_or_else_its_boards():
    assert gateway_name("north", ["a"]) == "north"
    assert gateway_name(None, ["b", "a", "c"]) == gateway_name(None, ["a", "b"]) != gateway_name(None, ["b"])
    with pytest.raises(InputError, match="for its topics"):
        gateway_name("north/+", ["a"])
