"""`valleyfill demo`."""

from dataclasses import replace
from pathlib import Path

import valleyfill
from valleyfill.cli import options
from valleyfill.cli.console import stderr
from valleyfill.cli.progress import conclude, round_progress
from valleyfill.files import EXAMPLES


@options.with_hardware("chargers", chargers="emulated")
def command(hardware: valleyfill.Hardware, out: options.Out = Path("out/demo")) -> None:
    """Plan the 13-bus example on 500 emulated boards, holding 0.95 pu in the AC power flow."""
    scenario = replace(valleyfill.load_scenario(EXAMPLES / "paper13"), model="ac", min_voltage_pu=0.95)
    stderr.print(f"Filling the valley of the IEEE 13-bus feeder with {len(scenario.fleet.ids)} made-up cars.")
    with round_progress() as show:
        plan = valleyfill.plan(scenario, hardware=hardware, on_round=show)
    valleyfill.save(plan, out)
    conclude(plan, out)
