"""The feeder as the page draws it: a one-line diagram, thinned if the feeder is large."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from voltloop.grid import Indices, Network, Vector

_MAX_NODES = 400  # a larger feeder is thinned
_THINNED_ENDS = 60
_THINNED_SPACING = 150  # further nodes, spread along the paths that remain


@dataclass(frozen=True)
class Node:
    """A dot of the one-line diagram: a bus, or on a three-phase model all its phases."""

    name: str
    buses: tuple[int, ...]  # positions in `Sketch.buses`
    parent: int  # -1 at a source
    column: int
    lane: int


@dataclass(frozen=True)
class Sketch:
    """The buses that are drawn. `names`, `parent` and `distance_ohm` follow `buses`."""

    buses: Indices  # positions in `Network.buses`
    names: list[str]
    parent: Indices  # a source is its own
    distance_ohm: Vector
    nodes: list[Node]
    node_of: dict[str, int]  # for the sites that had to be kept


def sketch_feeder(network: Network, keep: Iterable[str]) -> Sketch:
    """Lay the feeder out. The sites in `keep` survive any thinning."""
    layout = network.layout()
    groups = _phase_groups(network)
    names, members = list(groups), list(groups.values())
    group_of = {bus: group for group, buses in enumerate(members) for bus in buses}
    above = [group_of.get(int(layout.parent[buses[0]]), -1) for buses in members]
    sites = {site: group_of[network.indices(site)[0]] for site in keep}

    farthest = group_of[int(layout.distance_ohm.argmax())]
    kept, parents = _thin(above, {farthest, *sites.values()})
    buses = [bus for group in kept for bus in members[group]]
    drawn = {bus: at for at, bus in enumerate(buses)}
    nodes = [
        Node(names[group], tuple(drawn[bus] for bus in members[group]), parent, *place)
        for group, parent, place in zip(kept, parents, _places(parents), strict=True)
    ]
    bus_names = [network.buses[bus] for bus in buses]
    node_of = {group: at for at, group in enumerate(kept)}
    return Sketch(
        buses=np.array(buses, dtype=np.intp),
        names=bus_names,
        parent=np.array(_bus_parents(nodes, bus_names), dtype=np.intp),
        distance_ohm=layout.distance_ohm[buses],
        nodes=nodes,
        node_of={site: node_of[group] for site, group in sites.items()},
    )


def _phase_groups(network: Network) -> dict[str, list[int]]:
    """Gather "65.1" and "65.2" under "65", where the network knows that as their site."""
    groups: dict[str, list[int]] = {}
    for at, bus in enumerate(network.buses):
        stem = bus.rpartition(".")[0]
        groups.setdefault(stem if stem and at in network.indices(stem) else bus, []).append(at)
    return groups


def _bus_parents(nodes: list[Node], names: list[str]) -> list[int]:
    """Join each bus to the same phase of the node above."""
    parents = []
    for node in nodes:
        above = nodes[node.parent].buses if node.parent >= 0 else node.buses
        for bus in node.buses:
            parents.append(next((b for b in above if names[b][-2:] == names[bus][-2:]), above[0]))
    return parents


def _children(parents: list[int]) -> list[list[int]]:
    """Return each node's children; the last list, at -1, holds the sources."""
    children: list[list[int]] = [[] for _ in range(len(parents) + 1)]
    for node, parent in enumerate(parents):
        children[parent].append(node)
    return children


def _thin(parents: list[int], keep: set[int]) -> tuple[list[int], list[int]]:
    """Return the nodes to draw, parents first, and each one's parent among them."""
    children = _children(parents)
    order, stack = [], children[-1][::-1]
    while stack:
        order.append(stack.pop())
        stack += children[order[-1]][::-1]
    wanted = set(order) if len(order) <= _MAX_NODES else _skeleton(order, parents, children, keep)
    kept: list[int] = []
    kept_parents = []
    nearest = {-1: -1}  # the drawn node at or above each one
    for node in order:
        nearest[node] = nearest[parents[node]]
        if node in wanted:
            kept_parents.append(nearest[node])
            nearest[node] = len(kept)
            kept.append(node)
    return kept, kept_parents


def _skeleton(
    order: list[int], parents: list[int], children: list[list[int]], keep: set[int]
) -> set[int]:
    """Choose `keep`, a spread of line ends, the forks between them, and a few on the way."""
    ends = keep | set(_spread([node for node in order if not children[node]], _THINNED_ENDS))
    branches = [0] * (len(parents) + 1)  # that lead to an end
    for node in reversed(order):
        branches[parents[node]] += node in ends or branches[node] > 0
    on_the_way = [node for node in order if branches[node]]
    forks = {node for node in on_the_way if branches[node] > 1 or parents[node] < 0}
    return ends | forks | set(_spread(on_the_way, _THINNED_SPACING))


def _spread(nodes: list[int], most: int) -> list[int]:
    return nodes[:: len(nodes) // most + 1]


def _places(parents: list[int]) -> list[tuple[int, int]]:
    """Return (column, lane) for nodes that come parents first, so that no two lines cross.

    The longest path runs along lane 0. Laterals are laid from the far end back to the source,
    each in the first lane that clears everything beneath it.
    """
    children = _children(parents)
    column, length, lane = [0] * len(parents), [0] * len(parents), [0] * len(parents)
    for node, parent in enumerate(parents):
        column[node] = column[parent] + 1 if parent >= 0 else 0
    for node in reversed(range(len(parents))):
        length[node] = 1 + max((length[child] for child in children[node]), default=0)
    skyline = {side: np.zeros(max(column) + 1, dtype=int) for side in (1, -1)}
    stack = [(source, 0) for source in sorted(children[-1], key=length.__getitem__)]
    trunk = stack[-1][0]
    while stack:
        node, side = stack.pop()
        span = slice(max(column[node] - 1, 0), column[node] + length[node])
        level = 0
        if node != trunk:
            side = side or min(skyline, key=lambda side: int(skyline[side][span].max()))
            level = skyline[side][span] = int(skyline[side][span].max()) + 1
        line = [node]
        for node in line:
            lane[node] = side * level
            if ranked := sorted(children[node], key=length.__getitem__):
                line.append(ranked.pop())
                stack += [(lateral, side) for lateral in reversed(ranked)]
    return list(zip(column, lane, strict=True))
