"""Who works two years running, which the variance of wage growth is measured among."""

from bayes_dcdp.models.labour_supply.life_cycle.kernels import participation
from bayes_dcdp.models.labour_supply.life_cycle.kernels import world as w
from bayes_dcdp.models.labour_supply.life_cycle.kernels.participation import logistic
from bayes_dcdp.solvers import lanes
from bayes_dcdp.solvers.kernel import Floats1, Ints1, inlined, loop
from bayes_dcdp.solvers.lanes import Lanes, add_to, load, store, where_negative


@inlined
def _after_shock(merit: Floats1, row: int, below: int, above: int, reach: float) -> Lanes:
    """On the parabola through three of her nodes, `reach` nodes above the middle one."""
    low, here, high = load(merit, row + below), load(merit, row), load(merit, row + above)
    return here + reach / 2 * (high - low + reach * (high - 2.0 * here + low))


@loop
def count_stayers(
    shape: Ints1, reach: float, discrete: bool, worked: Floats1, merit: Floats1, chances: Floats1
) -> float:
    """How many work again after a shock of its true size, which is well under a step of the grid.

    Counting those who do after a whole step would exaggerate how many a bad shock drives out.
    """
    axis, total = w.her_axis(shape), lanes.splat(0.0)
    for block in range(axis[1]):
        below, above = w.neighbours(axis, block)
        for row in range(block * axis[0], (block + 1) * axis[0]):
            shocked = _after_shock(merit, row, below, above, reach)
            chance = logistic(shocked) if discrete else participation.pooled_chance(shocked)
            store(chances, row, chance)
            total += load(worked, row) * chance
    return lanes.total(total)


@loop
def pull_back_stayers(
    shape: Ints1,
    reach: float,
    discrete: bool,
    worked: Floats1,
    merit: Floats1,
    chances: Floats1,
    total_bar: float,
    worked_bar: Floats1,
    merit_bar: Floats1,
) -> float:
    """Returns the cotangent of `reach`."""
    axis, reach_bar = w.her_axis(shape), lanes.splat(0.0)
    for block in range(axis[1]):
        below, above = w.neighbours(axis, block)
        for row in range(block * axis[0], (block + 1) * axis[0]):
            chance = load(chances, row)
            add_to(worked_bar, row, total_bar * chance)
            bar = total_bar * load(worked, row) * chance * (1.0 - chance)
            if not discrete:
                shocked = _after_shock(merit, row, below, above, reach)
                bar = where_negative(
                    1e-12 - shocked, bar / (participation.SMOOTHING * shocked), 0.0
                )
            low, here, high = load(merit, row + below), load(merit, row), load(merit, row + above)
            reach_bar += bar * (0.5 * (high - low) + reach * (high - 2.0 * here + low))
            add_to(merit_bar, row + below, bar * (reach * (reach - 1) / 2))
            add_to(merit_bar, row, bar * (1 - reach * reach))
            add_to(merit_bar, row + above, bar * (reach * (reach + 1) / 2))
    return lanes.total(reach_bar)
