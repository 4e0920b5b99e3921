"""A dynamic game as flat arrays.

A *node* n is a decision maker in a state: one player, or any of the m identical players who stand
alike there. A *move* k is a feasible choice at a node. A *play* p is a state with a choice for every
player, and an *entry* e says that c of a node's m players make the move k in the play p.

Behaviour is an index y, the value of each move less that of its node's first. With P(y) the logit
or probit probabilities, u the payoffs and T the probabilities of the next nodes,

    Q[p] = ways[p] · Π P[k]^c             the probability of a play
    w[e] = Q[p] · c / (m · P[k])          that of the others' choices, to someone who makes move k
    v[k] = Σ w[e] · (u[e] + β T[e] V)     the value of a move
    V[n] = Σ P[k] · v[k] + E[shock | P]   the value of a node, if everyone goes on behaving so
    Ψ(y)[k] = v[k] − v[first move]        the best response

A Markov perfect equilibrium solves y = Ψ(y). States that can lead to one another form a *block*.
Blocks are numbered so that each leads only to itself and to earlier ones, and are solved in turn.
"""

from typing import NamedTuple

import numpy as np

from bayes_dcdp.solvers.elimination import System, empty_system
from bayes_dcdp.solvers.kernel import Floats1, Ints1, Ints2, helper

MOVE, COUNT, PLAYERS, OUTLOOK = range(4)  # The columns of `entries`.
TARGET, TRANSITION = range(2)  # Of `arcs`.
NORMAL, SEARCHES = range(2)  # The elements of `settings`.
RESPOND, NEWTON_ONLY = -1, 0  # As the number of searches.


class Graph(NamedTuple):
    """Ranges are given by their starts, with one more for the end of the last.

    An *outlook* is a distribution over next nodes, which many entries share. A *chain* is one
    player's nodes in a block, among which her values solve a linear system.
    """

    blocks: Ints2  # [blocks + 1, 3]: the first chain, play and outlook.
    chain_start: Ints1  # [chains + 1] nodes.
    chain_twin: Ints1  # [chains]: the first chain of the block that has the same system.
    node_start: Ints1  # [nodes + 1] moves.
    play_start: Ints1  # [plays + 1] entries.
    entries: Ints2
    outlook_start: Ints1  # [outlooks + 1] arcs.
    arcs: Ints2
    log_ways: Floats1  # [plays]: in how many ways identical players can make up the play.
    settings: Ints1


class Market(NamedTuple):
    """One group's payoffs and laws of motion, or their cotangents."""

    payoff: Floats1  # By site.
    site: Ints1  # [entries]
    transition: Floats1
    discount: Floats1  # One number.


class Block(NamedTuple):
    """Each pair is the start and the end of a range."""

    chains: tuple[int, int]
    nodes: tuple[int, int]
    moves: tuple[int, int]
    plays: tuple[int, int]
    entries: tuple[int, int]
    outlooks: tuple[int, int]


class Valuation(NamedTuple):
    """Where the terms of the equations are kept; also their differentials, or cotangents."""

    log_probability: Floats1  # [moves]
    probability: Floats1  # [moves]
    slope: Floats1  # [nodes]: g, in d log P[k] = g · (dy[k] − Σ P dy).
    shock: Floats1  # [nodes]: the expectation of the chosen move's shock.
    log_play: Floats1  # [plays]: log Q.
    weight: Floats1  # [entries]: w.
    gain: Floats1  # [entries]: w · (u + β T V − v).
    continuation: Floats1  # [outlooks]: T V.
    move_value: Floats1  # [moves]: v.
    value: Floats1  # [nodes]: V.
    residual: Floats1  # [moves]: Ψ(y) − y.
    d_log_probability: Floats1
    d_continuation: Floats1
    d_move_value: Floats1
    d_value: Floats1


@helper
def empty_valuation(graph: Graph) -> Valuation:
    nodes, moves = len(graph.node_start) - 1, graph.node_start[-1]
    entries, outlooks = len(graph.entries), len(graph.outlook_start) - 1
    return Valuation(
        log_probability=np.empty(moves),
        probability=np.empty(moves),
        slope=np.empty(nodes),
        shock=np.empty(nodes),
        log_play=np.empty(len(graph.log_ways)),
        weight=np.empty(entries),
        gain=np.empty(entries),
        continuation=np.empty(outlooks),
        move_value=np.empty(moves),
        value=np.empty(nodes),
        residual=np.empty(moves),
        d_log_probability=np.empty(moves),
        d_continuation=np.empty(outlooks),
        d_move_value=np.empty(moves),
        d_value=np.empty(nodes),
    )


@helper
def block_at(graph: Graph, number: int) -> Block:
    first, end = graph.blocks[number], graph.blocks[number + 1]
    nodes = graph.chain_start[first[0]], graph.chain_start[end[0]]
    return Block(
        chains=(first[0], end[0]),
        nodes=nodes,
        moves=(graph.node_start[nodes[0]], graph.node_start[nodes[1]]),
        plays=(first[1], end[1]),
        entries=(graph.play_start[first[1]], graph.play_start[end[1]]),
        outlooks=(first[2], end[2]),
    )


@helper
def empty_systems(graph: Graph, block: Block) -> list[System]:
    """One for each chain; twins share theirs."""
    first, end = block.chains
    systems = [empty_system(graph.chain_start[first + 1] - graph.chain_start[first])]
    for chain in range(first + 1, end):
        if graph.chain_twin[chain] == chain:
            systems.append(empty_system(graph.chain_start[chain + 1] - graph.chain_start[chain]))
        else:
            systems.append(systems[graph.chain_twin[chain] - first])
    return systems
