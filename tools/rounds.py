"""Counts the rounds that `exact` needs on each scenario.

    python tools/rounds.py SCENARIO...

It prints the round in which the method stops by itself, and the smallest `--max-rounds` at and above which
the plan charges every car, holds the limits, and is within 1% and 0.1% of `central`'s load in every slot.
"""

import sys
from functools import cache
from pathlib import Path

import numpy as np

import valleyfill


def count_rounds(path: Path) -> str:
    scenario = valleyfill.load_scenario(path)
    plan = valleyfill.plan(scenario)
    rounds = len(plan.outcome.history)
    if not plan.ok:
        return f"{rounds:4}  {plan.problems[0]}"
    best_kw = valleyfill.plan(scenario, "central").total_kw

    def load_error(plan: valleyfill.Plan) -> float:
        usable = not plan.shortfalls and not plan.violations
        return float(np.abs(plan.total_kw - best_kw).max() / best_kw.mean()) if usable else np.inf

    @cache
    def error(max_rounds: int) -> float:
        return load_error(valleyfill.plan(scenario, max_rounds=max_rounds))

    def least(tolerance: float) -> int:
        return 1 + next((limit for limit in range(rounds, 0, -1) if error(limit) > tolerance), 0)

    return f"{rounds:4} {least(1e-2):4} {least(1e-3):4}  load error at the end {load_error(plan):.1e}"


if __name__ == "__main__":
    print(f"{'':<14} end   1% 0.1%")
    for name in sys.argv[1:]:
        print(f"{Path(name).name:<14}{count_rounds(Path(name))}", flush=True)
