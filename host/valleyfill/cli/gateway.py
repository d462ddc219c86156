"""`valleyfill gateway`"""

from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from valleyfill.cli import options
from valleyfill.errors import InputError
from vfwire.settings import MAX_ID_BYTES


def command(
    broker: Annotated[str, typer.Option(metavar="URL", help="mqtt://host:port or mqtts://host:port.")],
    port: options.Ports = None,
    keys: options.Keys = None,
    credentials: options.Credentials = None,
    allow_plaintext: options.AllowPlaintext = False,
    models: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Serve model chargers instead: their ids, one on each line."),
    ] = None,
) -> None:
    """Join the boards on local ports to a coordinator through an MQTT broker, until Ctrl-C or SIGTERM."""
    from valleyfill.chargers.base import ConnectOptions, Purpose
    from valleyfill.chargers.connect import connect
    from valleyfill.chargers.hardware import Hardware
    from valleyfill.chargers.mqtt.broker_settings import read_broker_settings
    from valleyfill.gateway.service import Gateway
    from valleyfill.problem.fleet import fleet_from_stays

    settings = read_broker_settings(broker, credentials, allow_plaintext=allow_plaintext)
    if bool(port) == bool(models):
        raise InputError("a gateway needs either --port for its boards, or --models")
    fleet = fleet_from_stays(dict.fromkeys(_read_ids(models) if models else (), ()))
    hardware, purpose = Hardware(ports=tuple(port or ()), keys=keys), Purpose.PLAN if models else Purpose.RUN
    # Being stopped is how a gateway's work ends.
    with (
        suppress(KeyboardInterrupt, SystemExit),
        connect(ConnectOptions(hardware, purpose, fleet)) as backend,
    ):
        Gateway(settings, backend).serve()


def _read_ids(path: Path) -> list[str]:
    try:
        lines = [line.strip() for line in path.read_text("utf-8-sig").splitlines()]
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', 'it is not UTF-8')}", path) from None
    for row, line in enumerate(lines, 1):
        if len(line.encode()) > MAX_ID_BYTES:
            raise InputError(f"an id has at most {MAX_ID_BYTES} bytes", path, row)
    if not any(lines):
        raise InputError("there is no id in it. Put one on each line", path)
    return [line for line in lines if line]
