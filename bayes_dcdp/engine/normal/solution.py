"""A model with normal shocks, solved at given parameter values."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from scipy.ndimage import map_coordinates

from bayes_dcdp.core.parameters import Values, as_tensors
from bayes_dcdp.engine.normal.bellman import Bellman, Common
from bayes_dcdp.engine.normal.integrals import ChoiceIntegrals
from bayes_dcdp.engine.normal.links import Links
from bayes_dcdp.engine.normal.prospects import Prospects
from bayes_dcdp.engine.normal.tables import Primitives
from bayes_dcdp.engine.records import Columns
from bayes_dcdp.engine.solver import Decisions, Situations, Solution
from bayes_dcdp.errors import InputError
from bayes_dcdp.ops.evaluate import evaluate
from bayes_dcdp.solvers.normal import hermite
from bayes_dcdp.solvers.normal_shocks import fixed_point
from bayes_dcdp.solvers.normal_shocks.curves import REACH

_CHOICE_NODES = [128, 512, 2048]  # For a table of probabilities, until they sum to 1.
_SUM_TOLERANCE = 1e-3
_MEAN_NODES = 24  # For the mean utility of a wage.


class NormalSolution(Solution):
    def __init__(self, bellman: Bellman, values: Values) -> None:
        self._bellman, self._params = bellman, values
        self._common, self._primitives, self._arguments = bellman.checked(values)
        self._values = _finite(fixed_point.solve(self._arguments, bellman.layout.feedback)[1])
        self._pays = bellman.functions.pays
        self.normals_needed = len(self._pays) + 1  # The shocks, and an error of measurement.

    def decisions(self, at: Situations) -> dict[str, np.ndarray]:
        """A choice's value leaves out an additive shock, and counts a wage at its mean utility."""
        prospects, primitives, level = self._prospects(at)
        feasible = prospects.tables.listed.feasible[prospects.place]
        probability = self._probabilities(prospects, primitives, level)
        entry = prospects.entry.T
        if self._bellman.curved:
            nodes_and_weights = hermite(_MEAN_NODES)
            gains = (w * _on_curves(primitives, entry, np.array(z)) for z, w in nodes_and_weights)
            gain = sum(gains, np.zeros(entry.shape))
        else:
            gain = np.exp(primitives.log_wage.ravel()[entry] + self._pays * self._common.sd**2 / 2)
        value = np.where(feasible, level.T + self._pays * gain, np.nan)
        return {"probability": probability[prospects.point], "value": value[prospects.point]}

    def draw(self, at: Situations, uniforms: np.ndarray, normals: np.ndarray) -> Decisions:
        """The uniform draws the offers."""
        prospects, primitives, level = self._prospects(at)
        entry = prospects.entry.T[prospects.point]
        shocks = normals[:-1].T @ np.linalg.cholesky(self._common.covariance).T
        wage = np.exp(np.where(self._pays, primitives.log_wage.ravel()[entry] + shocks, np.nan))
        if self._bellman.curved:
            gain = _on_curves(primitives, entry, shocks / self._common.sd)
        else:
            gain = np.where(self._pays, wage, shocks)
        is_open = self._draw_menus(prospects, primitives, uniforms)
        choice = np.where(is_open, level.T[prospects.point] + gain, -np.inf).argmax(axis=1)
        true = wage[np.arange(len(choice)), choice]
        recorded = true * np.exp(self._common.error_sd[choice] * normals[-1])
        names = self._bellman.model.wage_columns
        return Decisions(choice, dict.fromkeys(names, true), dict.fromkeys(names, recorded))

    def recorded_with(
        self, at: Situations, made: Decisions, reported: np.ndarray, normals: np.ndarray
    ) -> Columns:
        """A choice that pays nothing leaves the last normal draw free for a misreported wage."""
        if not made.recorded:
            return {}
        ((name, wage),) = made.recorded.items()
        prospects = Prospects(self._bellman, at)
        entry = prospects.index(prospects.tables.wage_entry[prospects.place].T)
        mean = self._evaluated(prospects).log_wage.ravel()[entry[reported, prospects.point]]
        sd = np.hypot(self._common.sd, self._common.error_sd)[reported]
        stray = np.exp(mean + sd * normals[-1], where=self._pays[reported], out=np.zeros(len(sd)))
        wage = np.where(self._pays[made.choice], wage, stray)
        return {name: np.where(self._pays[reported], wage, np.nan)}

    def draw_probabilities(self, at: Situations, choice: np.ndarray) -> np.ndarray:
        if not self._bellman.functions.draws.each:
            return np.ones((len(choice), 1))
        prospects = Prospects(self._bellman, at)
        table = prospects.draw_probabilities(self._evaluated(prospects))
        return table[:, choice, prospects.point].T

    def lifetime_utility(self, at: Situations) -> np.ndarray:
        return self._read(self._lifetime_values, self._bellman.layout.values, at.state, at.group)

    @cached_property
    def _lifetime_values(self) -> np.ndarray:
        """A naive agent's V is what she believes, not what she will get."""
        if self._bellman.model.agent in ("exponential", "sophisticated"):
            return self._values
        shape = len(self._values), 1, -1
        rates = self._common.acting_rate.reshape(shape), self._common.discount.reshape(shape)
        feedback = self._bellman.layout.feedback
        return _finite(fixed_point.evaluate_policy(self._arguments, feedback, self._values, *rates))

    def _probabilities(
        self, prospects: Prospects, primitives: Primitives[np.ndarray], level: np.ndarray
    ) -> np.ndarray:
        """[points, choices]. Each is an integral of its own, so their sum shows their error."""
        common = Common(*map(pt.constant, self._common))
        tables = Primitives(*map(pt.constant, primitives))
        unsettled = prospects.tables.listed.feasible[prospects.place]
        probability = np.zeros(unsettled.shape)
        for nodes in _CHOICE_NODES:
            point, choice = np.nonzero(unsettled)
            integrals = ChoiceIntegrals(prospects, point, choice, nodes)
            (logs,) = evaluate(integrals.log_probabilities(common, tables, pt.constant(level)))
            probability[point, choice] = np.exp(logs)
            total = probability.sum(axis=1, keepdims=True)
            unsettled &= ~(np.abs(total - 1) <= _SUM_TOLERANCE)
            if not unsettled.any():
                return probability / total
        raise InputError(
            f"Choice probabilities sum to {total[unsettled.any(axis=1)][0, 0]:.4f} however many nodes "
            "they get. Some shock follows almost exactly from the others, or is too small beside them."
        )

    def _evaluated(self, prospects: Prospects) -> Primitives[np.ndarray]:
        """The solver's own tables serve, unless some of the states lie between knots."""
        if prospects.tables is self._bellman.tables:
            return self._primitives
        params = as_tensors(self._bellman.model.all_parameters, self._params)
        tensors = prospects.tables.build(params, pt.constant(self._common.sd))
        primitives = Primitives(*evaluate(*tensors))
        prospects.tables.validate(primitives, self._params)
        return primitives

    def _prospects(self, at: Situations) -> tuple[Prospects, Primitives[np.ndarray], np.ndarray]:
        """With the numbers of their tables, and their levels."""
        prospects, layout = Prospects(self._bellman, at), self._bellman.layout
        primitives = self._evaluated(prospects)
        if prospects.tables is self._bellman.tables:
            tile, lane = np.divmod(prospects.group, self._bellman.groups.pack)
            continuation = self._values[tile, layout.following_slot[prospects.place].T, lane]
        else:
            ahead = prospects.ahead()
            values = self._read(self._values, layout.expected, ahead.state, ahead.group)
            continuation = prospects.continuation(primitives, ahead, values)
        level = prospects.levels(primitives, self._common.acting_rate, continuation)
        return prospects, primitives, level

    def _read(
        self,
        values: np.ndarray,
        slots_of: Callable[[Links, np.ndarray], np.ndarray],
        state: np.ndarray,
        group: np.ndarray,
    ) -> np.ndarray:
        """The values in the slots that a method of the layout gives. A state of -1 is worth 0.

        Links of one regime mean nothing in another's tiles, but nobody reads them there.
        """
        links, slot = Links(values.shape[1]), np.zeros(len(state), dtype=np.int64)
        slot[state >= 0] = slots_of(links, state[state >= 0])
        tile, lane = np.divmod(group, self._bellman.groups.pack)
        return (links.follow(values) if links.pending else values)[tile, slot, lane]

    def _draw_menus(
        self, prospects: Prospects, primitives: Primitives[np.ndarray], uniforms: np.ndarray
    ) -> np.ndarray:
        """[situations, choices]: which are open."""
        menus, point = prospects.tables.menus(prospects.place), prospects.point
        counts = np.bincount(menus.owner)
        last = np.cumsum(counts) - 1
        # Each point's probabilities sum to 1, so the running sum reaches its number at its first.
        reached = np.cumsum(primitives.given[menus.slot, prospects.group[menus.owner]])
        menu = np.searchsorted(reached, point + uniforms, side="right")
        return menus.is_open[np.clip(menu, (last - counts + 1)[point], last[point])]


def _on_curves(primitives: Primitives[np.ndarray], entry: np.ndarray, z: np.ndarray) -> np.ndarray:
    """What standardised shocks add, by the splines of `solvers.normal_shocks.curves`."""
    count = len(primitives.curves)
    used, curve = np.unique(entry, return_inverse=True)
    end_to_end = primitives.curves.reshape(count, -1)[:, used].T.ravel()
    place = np.clip((z + REACH) * (count - 1) / (2 * REACH), 1, count - 2)
    return map_coordinates(end_to_end, [curve * count + place], order=2, prefilter=False)


def _finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise InputError(
            "The model has no finite solution at these parameter values. With no horizon, keep the "
            "discount factor below 1 unless every life is sure to end; otherwise use smaller values."
        )
    return values
