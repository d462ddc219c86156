"""The shape of a network: which bus feeds which, and where it has loops."""

from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class SpanningForest:
    """One breadth-first tree from each source."""

    edges: Sequence[tuple[str, str]]
    fed_bus: list[str | None]  # [edge] None if the edge closes a loop, or no source reaches it
    feeding_edge: dict[str, int | None]  # for each bus that is reached, nearest first; None for a source

    def parent(self, bus: str) -> str | None:
        edge = self.feeding_edge[bus]
        return None if edge is None else _other_end(self.edges[edge], bus)

    def loops(self) -> Iterator[list[int]]:
        """The edges of each loop, in order around it. A path between two sources is a loop too."""
        for edge, (start, end) in enumerate(self.edges):
            if self.fed_bus[edge] is None and start in self.feeding_edge:
                left, right = self._path_to_source(start), self._path_to_source(end)
                while left and right and left[-1] == right[-1]:
                    del left[-1], right[-1]
                yield [*reversed(left), edge, *right]

    def _path_to_source(self, bus: str) -> list[int]:
        path = []
        while (edge := self.feeding_edge[bus]) is not None:
            path.append(edge)
            bus = _other_end(self.edges[edge], bus)
        return path


def spanning_forest(edges: Sequence[tuple[str, str]], sources: Sequence[str]) -> SpanningForest:
    touching = defaultdict(list)
    for edge, ends in enumerate(edges):
        for bus in ends:
            touching[bus].append(edge)
    fed_bus: list[str | None] = [None] * len(edges)
    feeding_edge: dict[str, int | None] = dict.fromkeys(sources)
    queue = deque(sources)
    while queue:
        bus = queue.popleft()
        for edge in touching[bus]:
            beyond = _other_end(edges[edge], bus)
            if beyond not in feeding_edge:
                fed_bus[edge], feeding_edge[beyond] = beyond, edge
                queue.append(beyond)
    return SpanningForest(edges, fed_bus, feeding_edge)


def _other_end(ends: tuple[str, str], bus: str) -> str:
    return ends[1] if ends[0] == bus else ends[0]
