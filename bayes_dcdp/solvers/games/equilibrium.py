"""The probabilities of the plays in a Markov perfect equilibrium, and their adjoint; see `arrays`.

By the implicit function theorem a cotangent ȳ of the equilibrium reaches the payoffs as a cotangent
λ of one best response, where (I − Ψ′)ᵀ λ = ȳ.
"""

import numpy as np

from bayes_dcdp.solvers.elimination import System
from bayes_dcdp.solvers.games.arrays import (
    COUNT,
    MOVE,
    NEWTON_ONLY,
    RESPOND,
    SEARCHES,
    TARGET,
    TRANSITION,
    Block,
    Graph,
    Market,
    Valuation,
    block_at,
    empty_systems,
    empty_valuation,
)
from bayes_dcdp.solvers.games.newton import add_multiple, assign, gmres, newton
from bayes_dcdp.solvers.games.response import behave, pull, pull_to_index, pull_to_outlooks, respond
from bayes_dcdp.solvers.kernel import Floats1, Floats2, Ints1, Ints2, Kernel, helper, loop

RESPONSES = 30  # Before Newton's method, in every second search.
LEAST_TRIES = 6  # Before it is said that there is no equilibrium.
ADJOINT_TOLERANCE = 1e-11


@helper
def _nearest_equilibrium(
    graph: Graph,
    market: Market,
    block: Block,
    systems: list[System],
    index: Floats1,
    frequency: Floats1,
    scatter: Floats2,
    at: Valuation,
) -> bool:
    """Of those that the searches reach, the one with the highest Σ frequency · log P.

    The first two searches begin at `index`, and the others at the rows of `scatter`.
    """
    first, end = block.moves
    searches, own = graph.settings[SEARCHES], index[first:end]
    start, best, best_fit, last_is_best = own.copy(), own.copy(), -np.inf, False
    for search in range(1 if searches == NEWTON_ONLY else max(searches, LEAST_TRIES)):
        if search >= searches and best_fit > -np.inf:
            break
        for k in range(len(own)):
            own[k] = start[k] if search < 2 else scatter[search - 2, first + k]
        last_is_best = False
        if newton(graph, market, block, systems, index, at, RESPONSES * (search % 2)):
            fit = 0.0
            for k in range(first, end):
                fit += frequency[k] * at.log_probability[k]
            if fit - 1e-9 * abs(fit) > best_fit:
                best_fit, last_is_best = fit, True
                assign(best, 1.0, own)
    if not last_is_best:
        assign(own, 1.0, best)
        respond(graph, market, block, systems, index, at)
    return best_fit > -np.inf


@Kernel
def equilibrium(
    payoff: Floats1,
    transition: Floats2,
    discount: Floats1,
    start: Floats2,
    frequency: Floats2,
    scatter: Floats2,
    site: Ints2,
    blocks: Ints2,
    chain_start: Ints1,
    chain_twin: Ints1,
    node_start: Ints1,
    play_start: Ints1,
    entries: Ints2,
    outlook_start: Ints1,
    arcs: Ints2,
    log_ways: Floats1,
    settings: Ints1,
) -> tuple[Floats2, Floats2, Floats2, Floats2]:
    """log Q, y, V and v, each with a row for each group; NaN where no equilibrium is found.

    With `RESPOND` as the number of searches, y is instead one best response to `start`.

    Args:
        payoff: [sites], which `site` picks as [groups, entries].
        transition, discount: A row, and a number, for each group.
        start, frequency: [groups, moves]: the first index to try, and what to be near.
        scatter: [starts, moves]: further indices to try.
    """
    graph = Graph(
        blocks, chain_start, chain_twin, node_start, play_start, entries, outlook_start, arcs,
        log_ways, settings,
    )  # fmt: skip
    at, index, groups = empty_valuation(graph), start.copy(), len(start)
    log_play, value = np.empty((groups, len(log_ways))), np.empty((groups, len(at.value)))
    move_value = np.empty(start.shape)
    for g in range(groups):
        market, sign = Market(payoff, site[g], transition[g], discount[g : g + 1]), 1.0
        for number in range(len(blocks) - 1):
            block = block_at(graph, number)
            systems, (first, end) = empty_systems(graph, block), block.moves
            if settings[SEARCHES] == RESPOND:
                respond(graph, market, block, systems, index[g], at)
                add_multiple(index[g][first:end], 1.0, at.residual[first:end])
                behave(graph, block, index[g], at)
            elif not _nearest_equilibrium(
                graph, market, block, systems, index[g], frequency[g], scatter, at
            ):
                sign = np.nan
                break
        assign(log_play[g], sign, at.log_play)
        assign(index[g], sign, index[g])
        assign(value[g], sign, at.value)
        assign(move_value[g], sign, at.move_value)
    return log_play, index, value, move_value


@loop
def _pull_plays(graph: Graph, block: Block, at: Valuation, play_bar: Floats1, out: Floats1) -> None:
    """From the cotangent of log Q to that of y."""
    for k in range(block.moves[0], block.moves[1]):
        at.d_log_probability[k] = 0.0
    for play in range(block.plays[0], block.plays[1]):
        for e in range(graph.play_start[play], graph.play_start[play + 1]):
            at.d_log_probability[graph.entries[e, MOVE]] += graph.entries[e, COUNT] * play_bar[play]
    pull_to_index(graph, block, at, out)


@loop
def _pull_to_market(
    graph: Graph, market: Market, block: Block, at: Valuation, bar: Market, value_bar: Floats1
) -> None:
    """From the cotangent of v to those of the market, and of the earlier blocks' values."""
    for e in range(block.entries[0], block.entries[1]):
        bar.payoff[market.site[e]] += at.weight[e] * at.d_move_value[graph.entries[e, MOVE]]
    pull_to_outlooks(graph, block, at)
    for outlook in range(block.outlooks[0], block.outlooks[1]):
        bar.discount[0] += at.d_continuation[outlook] * at.continuation[outlook]
        ahead_bar = market.discount[0] * at.d_continuation[outlook]
        for arc in range(graph.outlook_start[outlook], graph.outlook_start[outlook + 1]):
            target, column = graph.arcs[arc, TARGET], graph.arcs[arc, TRANSITION]
            bar.transition[column] += ahead_bar * at.value[target]
            if target < block.nodes[0]:
                value_bar[target] += ahead_bar * market.transition[column]


@Kernel
def pull_back_equilibrium(
    payoff: Floats1,
    transition: Floats2,
    discount: Floats1,
    start: Floats2,
    frequency: Floats2,
    scatter: Floats2,
    site: Ints2,
    blocks: Ints2,
    chain_start: Ints1,
    chain_twin: Ints1,
    node_start: Ints1,
    play_start: Ints1,
    entries: Ints2,
    outlook_start: Ints1,
    arcs: Ints2,
    log_ways: Floats1,
    settings: Ints1,
    log_play: Floats2,
    index: Floats2,
    value: Floats2,
    move_value: Floats2,
    cotangent: Floats2,
) -> tuple[Floats1, Floats2, Floats1, Floats2]:
    """A best response depends on `start`, and an equilibrium does not."""
    graph = Graph(
        blocks, chain_start, chain_twin, node_start, play_start, entries, outlook_start, arcs,
        log_ways, settings,
    )  # fmt: skip
    payoff_bar, transition_bar = np.zeros(len(payoff)), np.zeros(transition.shape)
    discount_bar, start_bar = np.zeros(len(discount)), np.zeros(start.shape)
    at, responds = empty_valuation(graph), settings[SEARCHES] == RESPOND
    for g in range(len(start)):
        market = Market(payoff, site[g], transition[g], discount[g : g + 1])
        bar = Market(payoff_bar, site[g], transition_bar[g], discount_bar[g : g + 1])
        played, believed = index[g].copy(), (start if responds else index)[g].copy()
        value_bar = np.zeros(len(at.value))
        for node in range(len(value_bar)):
            at.value[node] = value[g, node]
        for number in range(len(blocks) - 2, -1, -1):
            block = block_at(graph, number)
            systems, (first, end) = empty_systems(graph, block), block.moves
            own_value_bar = value_bar[block.nodes[0] : block.nodes[1]]
            d_value = at.d_value[block.nodes[0] : block.nodes[1]]
            response_bar, index_bar = np.empty(end - first), np.empty(end - first)
            behave(graph, block, played, at)
            _pull_plays(graph, block, at, cotangent[g], response_bar)
            respond(graph, market, block, systems, believed, at)
            if not responds:
                assign(d_value, 1.0, own_value_bar)
                pull(graph, market, block, systems, at, np.zeros(end - first), index_bar)
                add_multiple(response_bar, 1.0, index_bar)
                if not gmres(
                    graph, market, block, systems, at, response_bar, ADJOINT_TOLERANCE, np.bool_(True)
                ):  # fmt: skip
                    response_bar[:] = np.nan
            assign(d_value, 1.0, own_value_bar)
            pull(graph, market, block, systems, at, response_bar, index_bar)
            _pull_to_market(graph, market, block, at, bar, value_bar)
            if responds:
                assign(start_bar[g][first:end], 1.0, index_bar)
    return payoff_bar, transition_bar, discount_bar, start_bar
