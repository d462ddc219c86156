"""`valleyfill driver`"""

from datetime import datetime
from typing import Annotated

import typer

from valleyfill.cli import options
from valleyfill.cli.console import stdout
from valleyfill.errors import InputError, ValleyfillError

_TIMEOUT_S = 120  # a run passes requests on when it polls, and a re-plan may come first


def command(
    board: Annotated[str, typer.Argument(metavar="ID", help="The charger's id.")],
    need_kwh: Annotated[float | None, typer.Option(help="Energy from the grid, for the whole stay.")] = None,
    leave: Annotated[
        datetime | None, typer.Option(formats=["%H:%M"], metavar="HH:MM", help="When the car leaves.")
    ] = None,
    hours: Annotated[float | None, typer.Option(help="Or in how many hours it leaves.")] = None,
    max_kw: Annotated[float | None, typer.Option(help="The most that the car takes; 0 for no limit.")] = None,
    min_kw: Annotated[float | None, typer.Option(help="The least at which the car charges.")] = None,
    phases: Annotated[
        int | None,
        typer.Option(min=0, max=3, metavar="N", help="How many phases the car uses; 0 if unknown."),
    ] = None,
    until_full: Annotated[
        bool | None, typer.Option("--until-full/--until-need", help="Go on until the car stops by itself.")
    ] = None,
    charge_now: Annotated[
        bool | None, typer.Option("--now/--scheduled", help="Charge as soon as other cars leave room.")
    ] = None,
    new_car: Annotated[
        bool, typer.Option("--new-car", help="This is not the car that was here a moment ago.")
    ] = False,
    default: Annotated[bool, typer.Option("--default", help="For every stay to come.")] = False,
    plugged: Annotated[
        bool | None, typer.Option("--plug/--unplug", help="Plug a simulated car in, or out.")
    ] = None,
    ports: options.Ports = None,
    keys: options.Keys = None,
) -> None:
    """Tell a board what its car needs, and by when: the car that is there, or else the next one.

    Without --port it goes through the run on this machine, or if there is none, to the boards on USB.
    """
    from valleyfill.boardkit.usb import board_ports
    from valleyfill.chargers.connect import find_charger
    from valleyfill.chargers.hardware import Hardware
    from valleyfill.chargers.requests import Acknowledged, DriverRequest
    from valleyfill.chargers.serial.inbox import Inbox
    from valleyfill.links.connect import explain

    for option, value in {"need-kwh": need_kwh, "hours": hours, "max-kw": max_kw, "min-kw": min_kw}.items():
        most = 240 if option == "hours" else 1000
        if not 0 <= (value or 0) <= most:
            raise InputError(f"--{option} must be from 0 to {most}")
    if hours is not None and (leave is not None or default):
        raise InputError("--hours counts from now, so it goes with neither --leave nor --default")
    if max_kw and min_kw and min_kw > max_kw:
        raise InputError("--min-kw must not be above --max-kw")
    if new_car and default:
        raise InputError("--new-car is about the car that is there, so it does not go with --default")
    request = DriverRequest(
        default=default,
        need_kwh=need_kwh,
        leave_at_s=None if leave is None else 3600 * leave.hour + 60 * leave.minute,
        leave_in_hours=hours,
        max_kw=max_kw,
        min_kw=min_kw,
        plugged=plugged,
        phases=phases,
        until_full=until_full,
        charge_now=charge_now,
        new_car=new_car or None,
    )
    if request == DriverRequest(default):
        raise InputError("nothing to tell the board: give --need-kwh, --leave or another option")

    if not ports and (inbox := Inbox(keys)).has_reader():
        inbox.post(board, request, _TIMEOUT_S)
    else:
        with find_charger(Hardware(ports=tuple(ports or board_ports()), keys=keys), board) as backend:
            reply = backend.send({board: request}).get(board)
        if not isinstance(reply, Acknowledged):
            raise ValleyfillError(f"{board} {reply.reason if reply else explain(None)}")
    stdout.print(f"{board} has stored this {'as its default' if default else 'for one stay'}.")
