"""A balanced feeder as a file lists it, and the radial circuit that the plants solve.

Everything is per unit on 1 MVA, so powers read as MW and Mvar.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from voltloop.errors import InputError
from voltloop.grid.network import Indices, Vector
from voltloop.grid.tree import Phasors, Tree


@dataclass(frozen=True)
class Nodes:
    """The buses, in the file's order."""

    names: Sequence[str]
    source_pu: Mapping[int, float]
    load: Phasors
    generation: Phasors
    shunt: Phasors  # admittance to ground
    place: Callable[[int], str]  # where the file has this node, such as "line 7"


@dataclass(frozen=True)
class Branches:
    """The closed branches. Each is an ideal transformer at its start, then a π section."""

    start: Indices
    finish: Indices
    impedance: Phasors
    ratio: Phasors
    start_shunt: Phasors
    finish_shunt: Phasors
    place: Callable[[int], str]


@dataclass(frozen=True)
class Circuit:
    """The nodes in depth-first order, with every value referred to the side of its source.

    That removes the transformers: a node's true magnitude is `gain` times the one solved for.
    Phase shifts go too, since in a tree they change no magnitude.
    """

    tree: Tree
    position: Indices  # of each of the file's nodes
    gain: Vector
    impedance: Phasors  # of the branch that feeds the node; 0 at a source
    shunt: Phasors
    loss_conductance: Vector  # the part of `shunt` that counts as loss: transformer cores
    source_pu: Vector  # of the source that feeds the node
    load: Phasors
    generation: Phasors


def build_circuit(file: str, nodes: Nodes, branches: Branches) -> Circuit:
    """Order the feeder from its sources outwards; refuse a loop or an island by its place."""
    impedance, kept = _merge_parallel(branches)
    _check_radial(file, nodes, branches, kept)
    order, parent, via = _depth_first(nodes, branches, kept)
    tree = Tree(parent)
    position = np.argsort(order)

    fed = np.flatnonzero(tree.parent >= 0)
    feeder = via[fed]
    forward = branches.finish[feeder] == order[fed]
    log_ratio = np.zeros(tree.size)
    log_ratio[fed] = np.log(np.abs(branches.ratio[feeder])) * np.where(forward, -1, 1)
    gain = np.exp(tree.path_sums(log_ratio))
    referred = np.zeros(tree.size, dtype=complex)
    referred[fed] = impedance[feeder] / gain[position[branches.finish[feeder]]] ** 2

    branch_shunt = np.zeros(tree.size, dtype=complex)
    np.add.at(branch_shunt, branches.start, branches.start_shunt / np.abs(branches.ratio) ** 2)
    np.add.at(branch_shunt, branches.finish, branches.finish_shunt)
    source_pu = [nodes.source_pu[node] for node in order[tree.roots].tolist()]
    return Circuit(
        tree,
        position,
        gain,
        impedance=referred,
        shunt=(nodes.shunt + branch_shunt)[order] * gain**2,
        loss_conductance=branch_shunt.real[order] * gain**2,
        source_pu=np.repeat(source_pu, tree.end[tree.roots] - tree.roots),
        load=nodes.load[order],
        generation=nodes.generation[order],
    )


def _merge_parallel(branches: Branches) -> tuple[Phasors, list[int]]:
    """Fold branches side by side into the first of them; unequal ratios remain, as a loop."""
    impedance = branches.impedance.tolist()
    first: dict[tuple[int, int, complex], int] = {}
    ends = zip(branches.start.tolist(), branches.finish.tolist(), strict=True)
    for branch, ((a, b), ratio) in enumerate(zip(ends, branches.ratio.tolist(), strict=True)):
        twin = first.setdefault((b, a, ratio) if ratio == 1 and b < a else (a, b, ratio), branch)
        if twin != branch:
            total = impedance[twin] + impedance[branch]
            impedance[twin] *= impedance[branch] / total if total else 0
    return np.array(impedance, dtype=complex), list(first.values())


def _check_radial(file: str, nodes: Nodes, branches: Branches, kept: list[int]) -> None:
    group = list(range(len(nodes.names)))

    def leader(node: int) -> int:
        while group[node] != node:
            group[node] = group[group[node]]
            node = group[node]
        return node

    for branch, a, b in zip(
        kept, branches.start[kept].tolist(), branches.finish[kept].tolist(), strict=True
    ):
        one, other = leader(a), leader(b)
        if one == other or (one in nodes.source_pu and other in nodes.source_pu):
            through = f" between the sources {nodes.names[one]} and {nodes.names[other]}"
            raise InputError(
                f"{file}: {branches.place(branch)}: the branch from bus {nodes.names[a]} to bus"
                f" {nodes.names[b]} closes a loop{through if one != other else ''};"
                " the feeder must be radial, so open one branch of the loop"
            )
        if other in nodes.source_pu:  # a source leads its group
            one, other = other, one
        group[other] = one
    cut_off = [node for node in range(len(group)) if leader(node) not in nodes.source_pu]
    if cut_off:
        others = f", nor have {len(cut_off) - 1:,} more" if len(cut_off) > 1 else ""
        raise InputError(
            f"{file}: {nodes.place(cut_off[0])}: an island: bus {nodes.names[cut_off[0]]}"
            f" has no path to a source{others}"
        )


def _depth_first(
    nodes: Nodes, branches: Branches, kept: list[int]
) -> tuple[Indices, list[int], Indices]:
    """Return the nodes in depth-first order, each one's parent in that order, and its branch."""
    near = np.concatenate((branches.start[kept], branches.finish[kept]))
    far = np.concatenate((branches.finish[kept], branches.start[kept]))
    # Sorting by neighbour makes the order, and so the rounding, the same for any order of rows.
    by_node = np.lexsort((-far, near))
    bounds = np.searchsorted(near[by_node], np.arange(len(nodes.names) + 1)).tolist()
    neighbour = far[by_node].tolist()
    link = np.array(kept + kept, dtype=np.intp)[by_node].tolist()

    order: list[int] = []
    parents, via = [], []
    stack = [(source, -1, -1) for source in sorted(nodes.source_pu, reverse=True)]
    while stack:
        node, parent, branch = stack.pop()
        for at in range(bounds[node], bounds[node + 1]):
            if link[at] != branch:
                stack.append((neighbour[at], len(order), link[at]))
        order.append(node)
        parents.append(parent)
        via.append(branch)
    return np.array(order, dtype=np.intp), parents, np.array(via, dtype=np.intp)
