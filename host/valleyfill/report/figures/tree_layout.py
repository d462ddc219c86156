"""Places the buses of a radial feeder on a grid, so that no two lines cross."""

import numpy as np

from valleyfill.arrays import Floats, Ints


def lay_out_tree(parent: Ints) -> tuple[Floats, Ints]:
    """[bus] Each bus's column, which is the number of lines between it and its source, and its row.

    The longest path onward from a bus stays in that bus's row. Every other branch turns up or down in the
    bus's column, into the nearest row that is free over the branch's whole length. Branches are placed from
    the far end back towards the source, so that nothing is yet in the way of that turn. A branch off the
    trunk goes to the emptier side, and its own branches stay on that side. A branch of a single bus ends
    half a column early, so that a series of them can share one row.
    """
    depth, last_column, children = _measure_tree(parent.tolist())
    column, row = np.array(depth, dtype=np.float64), np.zeros(len(parent), dtype=np.intp)
    next_free_row = 0
    for source in np.flatnonzero(parent < 0).tolist():
        # [column] How many rows are taken below the trunk (side 1), and above it (side -1).
        taken = {side: np.zeros(last_column[source] + 1, dtype=np.intp) for side in (1, -1)}
        placed, pending = _main_path(source, children, side=0)
        while pending:
            first, side = pending.pop()
            single = not children[first]
            column[first] -= single / 2
            span = slice(depth[first] - 1, last_column[first] + (not single))
            side = side or min(taken, key=lambda choice: int(taken[choice][span].max()))
            taken[side][span] = distance = taken[side][span].max() + 1
            path, branches = _main_path(first, children, side)
            row[path] = side * distance
            placed += path
            pending += branches
        row[placed] += next_free_row - row[placed].min()
        next_free_row = row[placed].max() + 2
    return column, row


def _measure_tree(parent: list[int]) -> tuple[list[int], list[int], list[list[int]]]:
    """[bus] Its depth, the greatest depth of any bus that it feeds, and its children, longest path first."""
    depth = [0] * len(parent)
    children: list[list[int]] = [[] for _ in parent]
    for bus, upstream in enumerate(parent):
        if upstream >= 0:
            depth[bus] = depth[upstream] + 1
            children[upstream].append(bus)
    deepest = list(depth)
    for bus in reversed(range(len(parent))):
        if children[bus]:
            children[bus].sort(key=lambda child: -deepest[child])
            deepest[bus] = deepest[children[bus][0]]
    return depth, deepest, children


def _main_path(first: int, children: list[list[int]], side: int) -> tuple[list[int], list[tuple[int, int]]]:
    """The buses of the longest path from `first`; and for each branch off it, its first bus and `side`."""
    path = [first]
    while children[path[-1]]:
        path.append(children[path[-1]][0])
    return path, [(child, side) for bus in path for child in children[bus][1:]]
