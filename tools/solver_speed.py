"""Times `exact` beside PIQP and Clarabel on one scenario, in one run and at the same accuracy.

    python tools/solver_speed.py SCENARIO

The scenario needs a balanced feeder, `model = "lindistflow"`, and demand that fits. Each central solver gets
the loosest of its tolerances at which its load is within 0.1% of the optimum in every slot and the limits
hold, and is timed without building its matrices. Then the whole `plan` command is timed by both methods.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable

import clarabel
import numpy as np
import scipy.sparse as sparse

import valleyfill
from valleyfill.arrays import Floats
from valleyfill.grid.build import build_grid
from valleyfill.methods.base import tolerances
from valleyfill.methods.central.program import QuadraticProgram, formulate
from valleyfill.methods.central.solver import car_demand, solve_program

LOAD_ERROR = 1e-3
ACCURACIES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)


def solve_with_clarabel(program: QuadraticProgram, accuracy: float) -> Floats:
    identity = sparse.eye_array(len(program.low), format="csr")
    low, high = np.isfinite(program.low), np.isfinite(program.high)
    rows = sparse.vstack([program.a_eq, program.a_ub, -identity[low], identity[high]])
    right = np.concatenate([program.b_eq, program.b_ub, -program.low[low], program.high[high]])
    cones = [
        clarabel.ZeroConeT(len(program.b_eq)),
        clarabel.NonnegativeConeT(len(right) - len(program.b_eq)),
    ]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = accuracy
    curvature = sparse.csc_matrix(sparse.diags_array(program.curvature))
    solver = clarabel.DefaultSolver(
        curvature, 0 * program.curvature, sparse.csc_matrix(rows), right, cones, settings
    )
    return np.array(solver.solve().x)


def time_command(path: str, method: str) -> float:
    with tempfile.TemporaryDirectory() as out:
        started = time.perf_counter()
        command = [sys.executable, "-m", "valleyfill", "plan", path, "--method", method, "--out", out]
        subprocess.run(command, check=True, capture_output=True)
        return time.perf_counter() - started


def main(path: str) -> None:
    scenario = valleyfill.load_scenario(path)
    grid = build_grid(scenario)
    cars = car_demand(grid, scenario.fleet, scenario.horizon)
    no_cars = np.zeros((len(grid.points), scenario.horizon.slots))
    program = formulate(grid, cars, scenario.objective, np.arange(len(grid.limits)), grid.headroom(no_cars))

    def point_kw(x: Floats | None) -> Floats:
        stay, slot = np.nonzero(cars.cap_kw)
        kw = no_cars.copy()
        np.add.at(kw, (cars.point[stay], slot), np.nan if x is None else x[: len(stay)])
        return kw

    best_kw = grid.baseline_kw + point_kw(solve_program(program)).sum(axis=0)

    def error(total_kw: Floats) -> float:
        return float(np.abs(total_kw - best_kw).max() / best_kw.mean())

    plan = sorted((valleyfill.plan(scenario) for _ in range(3)), key=lambda plan: plan.solve_s)[1]
    print(f"exact     {plan.solve_s:7.2f} s  load error {error(plan.total_kw):.1e}")

    solvers: dict[str, Callable[[QuadraticProgram, float], Floats | None]] = {
        "PIQP": solve_program,
        "Clarabel": solve_with_clarabel,
    }
    for name, solve in solvers.items():
        for accuracy in ACCURACIES:
            started = time.perf_counter()
            x = solve(program, accuracy)
            seconds, kw = time.perf_counter() - started, point_kw(x)
            load_error = error(grid.baseline_kw + kw.sum(axis=0))
            if load_error <= LOAD_ERROR and (grid.headroom(kw) >= -tolerances(grid)[:, None]).all():
                ratio = seconds / plan.solve_s
                print(
                    f"{name:<9} {seconds:7.2f} s  load error {load_error:.1e}  at {accuracy:g}  {ratio:.1f} x"
                )
                break
        else:
            print(f"{name:<9} did not reach that accuracy")

    exact_s, central_s = time_command(path, "exact"), time_command(path, "central")
    print(
        f"whole command: exact {exact_s:.2f} s, central {central_s:.2f} s, {central_s / exact_s:.1f} x exact"
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
