"""The best response Ψ(y) in one block, and products with its Jacobian; see `arrays`."""

import math

import numpy as np

from bayes_dcdp.solvers.elimination import (
    System,
    add_entry,
    factorise,
    set_identity,
    solve,
    solve_transposed,
)
from bayes_dcdp.solvers.games.arrays import (
    COUNT,
    MOVE,
    NORMAL,
    OUTLOOK,
    PLAYERS,
    TARGET,
    TRANSITION,
    Block,
    Graph,
    Market,
    Valuation,
)
from bayes_dcdp.solvers.kernel import Floats1, helper, inlined, loop

_LEAST_LOG = -400.0  # The weights divide by probabilities, which must not underflow.
_LOG_ROOT_2_PI = 0.5 * math.log(2 * math.pi)


@inlined
def _log_normal_cdf(x: float) -> float:
    if x > -35:
        return math.log(0.5 * math.erfc(-x / math.sqrt(2)))
    tail = 1 / (x * x)
    series = tail * (-1 + tail * (3 + tail * (-15 + 105 * tail)))
    return -0.5 * x * x - _LOG_ROOT_2_PI - math.log(-x) + math.log1p(series)


@loop
def behave(graph: Graph, block: Block, index: Floats1, at: Valuation) -> None:
    """The probabilities of the moves and the plays."""
    log_p, p = at.log_probability, at.probability
    for node in range(block.nodes[0], block.nodes[1]):
        first, end = graph.node_start[node], graph.node_start[node + 1]
        if graph.settings[NORMAL] and end - first == 2:
            y = index[first + 1]
            log_p[first], log_p[first + 1] = _log_normal_cdf(-y), _log_normal_cdf(y)
            p[first], p[first + 1] = math.exp(log_p[first]), math.exp(log_p[first + 1])
            log_density = -0.5 * y * y - _LOG_ROOT_2_PI
            at.slope[node] = math.exp(log_density - log_p[first] - log_p[first + 1])
            at.shock[node] = math.exp(log_density)
            continue
        top, total, entropy = 0.0, 0.0, 0.0
        for k in range(first, end):
            top = max(top, index[k])
        for k in range(first, end):
            p[k] = math.exp(index[k] - top)
            total += p[k]
        log_total = math.log(total)
        for k in range(first, end):
            log_p[k], p[k] = index[k] - top - log_total, p[k] / total
            entropy -= p[k] * log_p[k]
        at.slope[node], at.shock[node] = 1.0, entropy
    for play in range(block.plays[0], block.plays[1]):
        log_play = graph.log_ways[play]
        for e in range(graph.play_start[play], graph.play_start[play + 1]):
            log_play += graph.entries[e, COUNT] * log_p[graph.entries[e, MOVE]]
        at.log_play[play] = log_play


@loop
def _weigh(graph: Graph, block: Block, at: Valuation) -> None:
    entries, inverse = graph.entries, at.d_log_probability
    for k in range(block.moves[0], block.moves[1]):
        inverse[k] = math.exp(-max(at.log_probability[k], _LEAST_LOG))
    for play in range(block.plays[0], block.plays[1]):
        first, end = graph.play_start[play], graph.play_start[play + 1]
        log_play = at.log_play[play]
        if log_play - graph.log_ways[play] < _LEAST_LOG:
            log_play = graph.log_ways[play]
            for e in range(first, end):
                log_play += entries[e, COUNT] * max(
                    at.log_probability[entries[e, MOVE]], _LEAST_LOG
                )
        probability = math.exp(log_play)
        for e in range(first, end):
            share = entries[e, COUNT] / entries[e, PLAYERS]
            at.weight[e] = probability * inverse[entries[e, MOVE]] * share


@loop
def _expect(
    graph: Graph, market: Market, block: Block, value: Floats1, least: int, out: Floats1
) -> None:
    """T V, over the nodes from `least` on."""
    for outlook in range(block.outlooks[0], block.outlooks[1]):
        total = 0.0
        for arc in range(graph.outlook_start[outlook], graph.outlook_start[outlook + 1]):
            if graph.arcs[arc, TARGET] >= least:
                probability = market.transition[graph.arcs[arc, TRANSITION]]
                total += probability * value[graph.arcs[arc, TARGET]]
        out[outlook] = total


@loop
def _value_moves(graph: Graph, market: Market, block: Block, at: Valuation) -> None:
    _expect(graph, market, block, at.value, np.int32(0), at.continuation)
    for k in range(block.moves[0], block.moves[1]):
        at.move_value[k] = 0.0
    for e in range(np.uint64(block.entries[0]), np.uint64(block.entries[1])):
        ahead = market.discount[0] * at.continuation[np.uint32(graph.entries[e, OUTLOOK])]
        at.gain[e] = at.weight[e] * (market.payoff[np.uint32(market.site[e])] + ahead)
        at.move_value[np.uint32(graph.entries[e, MOVE])] += at.gain[e]


@loop
def _fill_system(
    graph: Graph, market: Market, block: Block, at: Valuation, chain: int, system: System
) -> None:
    """I − β M, where M holds the probabilities of moving between the chain's nodes."""
    first, end = graph.chain_start[chain], graph.chain_start[chain + 1]
    set_identity(system)
    node = first
    for e in range(block.entries[0], block.entries[1]):
        move, outlook = graph.entries[e, MOVE], graph.entries[e, OUTLOOK]
        if not graph.node_start[first] <= move < graph.node_start[end]:
            continue
        while move < graph.node_start[node]:
            node -= 1
        while move >= graph.node_start[node + 1]:
            node += 1
        mass = market.discount[0] * at.probability[move] * at.weight[e]
        for arc in range(graph.outlook_start[outlook], graph.outlook_start[outlook + 1]):
            target = graph.arcs[arc, TARGET]
            if target >= first:
                flow = mass * market.transition[graph.arcs[arc, TRANSITION]]
                add_entry(system, node - first, target - first, -flow)
    factorise(system)


@helper
def _solve_chains(
    graph: Graph, block: Block, systems: list[System], vector: Floats1, transposed: bool
) -> None:
    for chain in range(block.chains[0], block.chains[1]):
        own = vector[graph.chain_start[chain] : graph.chain_start[chain + 1]]
        if transposed:
            solve_transposed(systems[chain - block.chains[0]], own)
        else:
            solve(systems[chain - block.chains[0]], own)


@helper
def respond(
    graph: Graph, market: Market, block: Block, systems: list[System], index: Floats1, at: Valuation
) -> None:
    """Fill in the valuation, given the values of the earlier blocks' nodes."""
    behave(graph, block, index, at)
    _weigh(graph, block, at)
    at.value[block.nodes[0] : block.nodes[1]] = 0.0
    _value_moves(graph, market, block, at)
    for node in range(block.nodes[0], block.nodes[1]):
        at.value[node] = at.shock[node]
        for k in range(graph.node_start[node], graph.node_start[node + 1]):
            at.value[node] += at.probability[k] * at.move_value[k]
    for chain in range(block.chains[0], block.chains[1]):
        if graph.chain_twin[chain] == chain:
            _fill_system(graph, market, block, at, chain, systems[chain - block.chains[0]])
    _solve_chains(graph, block, systems, at.value, np.bool_(False))
    _value_moves(graph, market, block, at)
    _compare_moves(graph, block, index, at)


@loop
def _compare_moves(graph: Graph, block: Block, index: Floats1, at: Valuation) -> None:
    for e in range(np.uint64(block.entries[0]), np.uint64(block.entries[1])):
        at.gain[e] -= at.weight[e] * at.move_value[np.uint32(graph.entries[e, MOVE])]
    for node in range(block.nodes[0], block.nodes[1]):
        first = graph.node_start[node]
        for k in range(first, graph.node_start[node + 1]):
            at.residual[k] = at.move_value[k] - at.move_value[first] - index[k]


@loop
def _push_through_rivals(graph: Graph, block: Block, at: Valuation, change: Floats1) -> None:
    """dv with V held, and what it and the node's own change add to V in this period."""
    entries, d_log, offset = graph.entries, at.d_log_probability, block.moves[0]
    for node in range(block.nodes[0], block.nodes[1]):
        mean = 0.0
        for k in range(graph.node_start[node], graph.node_start[node + 1]):
            mean += at.probability[k] * change[k - offset]
        for k in range(graph.node_start[node], graph.node_start[node + 1]):
            d_log[k], at.d_move_value[k] = at.slope[node] * (change[k - offset] - mean), 0.0
    for play in range(block.plays[0], block.plays[1]):
        first, end = np.uint64(graph.play_start[play]), np.uint64(graph.play_start[play + 1])
        d_log_play = 0.0
        for e in range(first, end):
            d_log_play += entries[e, COUNT] * d_log[np.uint32(entries[e, MOVE])]
        for e in range(first, end):
            at.d_move_value[np.uint32(entries[e, MOVE])] += at.gain[e] * d_log_play
    for node in range(block.nodes[0], block.nodes[1]):
        at.d_value[node] = 0.0
        for k in range(graph.node_start[node], graph.node_start[node + 1]):
            own = d_log[k] * at.residual[k]  # Nothing at a best response, by the envelope theorem.
            at.d_value[node] += at.probability[k] * (at.d_move_value[k] + own)


@loop
def _push_through_future(
    graph: Graph, market: Market, block: Block, at: Valuation, out: Floats1
) -> None:
    _expect(graph, market, block, at.d_value, block.nodes[0], at.d_continuation)
    for e in range(np.uint64(block.entries[0]), np.uint64(block.entries[1])):
        ahead = market.discount[0] * at.d_continuation[np.uint32(graph.entries[e, OUTLOOK])]
        at.d_move_value[np.uint32(graph.entries[e, MOVE])] += at.weight[e] * ahead
    for node in range(block.nodes[0], block.nodes[1]):
        first = graph.node_start[node]
        for k in range(first, graph.node_start[node + 1]):
            out[k - block.moves[0]] = at.d_move_value[k] - at.d_move_value[first]


@helper
def push(
    graph: Graph,
    market: Market,
    block: Block,
    systems: list[System],
    at: Valuation,
    change: Floats1,
    out: Floats1,
) -> None:
    """out = Ψ′ change. Both run over the block's moves."""
    _push_through_rivals(graph, block, at, change)
    _solve_chains(graph, block, systems, at.d_value, np.bool_(False))
    _push_through_future(graph, market, block, at, out)


@loop
def pull_to_outlooks(graph: Graph, block: Block, at: Valuation) -> None:
    """From the cotangent of v to that of β T V."""
    for outlook in range(block.outlooks[0], block.outlooks[1]):
        at.d_continuation[outlook] = 0.0
    for e in range(np.uint64(block.entries[0]), np.uint64(block.entries[1])):
        move_bar = at.d_move_value[np.uint32(graph.entries[e, MOVE])]
        at.d_continuation[np.uint32(graph.entries[e, OUTLOOK])] += at.weight[e] * move_bar


@loop
def _pull_through_future(
    graph: Graph, market: Market, block: Block, at: Valuation, response_bar: Floats1
) -> None:
    for node in range(block.nodes[0], block.nodes[1]):
        first = graph.node_start[node]
        at.d_move_value[first] = 0.0
        for k in range(first + 1, graph.node_start[node + 1]):
            at.d_move_value[k] = response_bar[k - block.moves[0]]
            at.d_move_value[first] -= at.d_move_value[k]
    pull_to_outlooks(graph, block, at)
    for outlook in range(block.outlooks[0], block.outlooks[1]):
        ahead_bar = market.discount[0] * at.d_continuation[outlook]
        for arc in range(graph.outlook_start[outlook], graph.outlook_start[outlook + 1]):
            if graph.arcs[arc, TARGET] >= block.nodes[0]:
                probability = market.transition[graph.arcs[arc, TRANSITION]]
                at.d_value[graph.arcs[arc, TARGET]] += probability * ahead_bar


@loop
def pull_to_index(graph: Graph, block: Block, at: Valuation, out: Floats1) -> None:
    """From the cotangent of log P to that of y."""
    log_bar = at.d_log_probability
    for node in range(block.nodes[0], block.nodes[1]):
        first, end, total = graph.node_start[node], graph.node_start[node + 1], 0.0
        for k in range(first, end):
            total += log_bar[k]
        out[first - block.moves[0]] = 0.0
        for k in range(first + 1, end):
            out[k - block.moves[0]] = at.slope[node] * (log_bar[k] - at.probability[k] * total)


@loop
def _pull_through_rivals(graph: Graph, block: Block, at: Valuation) -> None:
    entries, log_bar = graph.entries, at.d_log_probability
    for node in range(block.nodes[0], block.nodes[1]):
        for k in range(graph.node_start[node], graph.node_start[node + 1]):
            at.d_move_value[k] += at.probability[k] * at.d_value[node]
            log_bar[k] = at.probability[k] * at.d_value[node] * at.residual[k]
    for play in range(block.plays[0], block.plays[1]):
        first, end = np.uint64(graph.play_start[play]), np.uint64(graph.play_start[play + 1])
        play_bar = 0.0
        for e in range(first, end):
            play_bar += at.gain[e] * at.d_move_value[np.uint32(entries[e, MOVE])]
        for e in range(first, end):
            log_bar[np.uint32(entries[e, MOVE])] += entries[e, COUNT] * play_bar


@helper
def pull(
    graph: Graph,
    market: Market,
    block: Block,
    systems: list[System],
    at: Valuation,
    response_bar: Floats1,
    out: Floats1,
) -> None:
    """The cotangent of y, from those of Ψ and, in `at.d_value`, of V. That of v is left in `at`."""
    _pull_through_future(graph, market, block, at, response_bar)
    _solve_chains(graph, block, systems, at.d_value, np.bool_(True))
    _pull_through_rivals(graph, block, at)
    pull_to_index(graph, block, at, out)
