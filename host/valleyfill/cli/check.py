"""`valleyfill check`."""

import json

from valleyfill.cli.console import stdout
from valleyfill.cli.options import AsJson, ScenarioPath


def command(scenario: ScenarioPath, as_json: AsJson = False) -> None:
    """Read and validate a scenario, and say how each file was understood."""
    from valleyfill.checking import check

    found = check(scenario)
    if as_json:
        print(json.dumps(found.figures, indent=2))
    else:
        stdout.print("\n".join(found.lines))
