"""The distribution of a population over states, pushed forward with nothing seen.

    mass[t + 1, s′] = Σ mass[t, s] · P(choice | s) · P(alive) · Π P(draw) · Π P(move)

over the states s, choices, shocks' draws and processes' moves that lead to s′. Late entry needs it,
and so do a policy's exact outcomes. A *cohort* starts from the same states and is followed for as
long. Its *lanes* are the groups in it, which share one graph; see `solvers.flow`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_dcdp.core.parameters import Tensors
from bayes_dcdp.engine.filtering.units import Units
from bayes_dcdp.engine.functions import gather
from bayes_dcdp.engine.laws.cells import ChoiceProbabilities, LogProbs, Requests
from bayes_dcdp.engine.laws.sites import state_columns
from bayes_dcdp.engine.laws.transitions import SURVIVAL, Lottery, following, lottery, possible_draws
from bayes_dcdp.engine.limits import check_size
from bayes_dcdp.engine.numbering import combine, first_of_each, offsets, unfold
from bayes_dcdp.engine.records import Columns, Records
from bayes_dcdp.engine.solver import Situations
from bayes_dcdp.ops.filter import PUSH_FORWARD
from bayes_dcdp.solvers.flow import ENTRY, LANES, SOURCE, TARGET

MAX_ARCS, MAX_MASSES = 20_000_000, 20_000_000
_CHOICE = "(choice)"
_TOO_LARGE = (
    "Let the types' shares depend on the states instead, as in dc.Types(2, covariates=[...])."
)


@dataclass(frozen=True)
class Cohorts:
    steps: np.ndarray  # [cohorts]: how many choices each makes.
    lane_cohort: np.ndarray  # [lanes], in order.
    lane_group: np.ndarray  # [lanes]
    lane_traits: Columns  # [lanes], with the type.
    forced: Mapping[str, np.ndarray] = field(default_factory=dict)  # See `Flow`.

    @staticmethod
    def of(
        units: Units, unit: np.ndarray, cohort: np.ndarray, steps: np.ndarray
    ) -> "tuple[Cohorts, np.ndarray]":
        """With a lane for each group among these units, and the lane of each of their copies."""
        group = units.group[:, unit]
        pairs = np.column_stack([np.broadcast_to(cohort, group.shape).ravel(), group.ravel()])
        lanes, first, lane = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
        entrant = units.entrant[:, unit].ravel()[first]
        by_entrant = units.model.traits(units.entrants.people)
        traits = {name: trait[entrant] for name, trait in by_entrant.items()}
        traits["type"] = np.broadcast_to(units.type_of(unit), group.shape).ravel()[first]
        return Cohorts(steps, lanes[:, 0], lanes[:, 1], traits), lane.reshape(group.shape)


@dataclass(frozen=True)
class Nodes(Records):
    """Nodes of the graph. Before the choice is made it is -1."""

    cohort: np.ndarray
    step: np.ndarray
    state: np.ndarray
    choice: np.ndarray
    offset: np.ndarray  # Where the masses of its lanes begin.


@dataclass(frozen=True)
class _Arcs:
    """The arcs of one draw in one step."""

    draw: str
    parents: Nodes
    option: np.ndarray
    target: np.ndarray


class Flow:
    """A shock that is `forced` takes its second value at one step of a cohort, and else its first.

    Attributes:
        states: A node for each cohort, step and state, beginning with the origins in their order.
        decisions: A node for each feasible choice at those, but in a cohort's last step.
    """

    def __init__(
        self,
        requests: Requests,
        cohorts: Cohorts,
        origin_cohort: np.ndarray,
        origin_state: np.ndarray,
        most_arcs: int = MAX_ARCS,
        ends_on_choice: bool = False,
    ) -> None:
        self._model, self._space = requests.solver.model, requests.solver.space
        self._cohorts, self._most_arcs = cohorts, most_arcs
        self._width = np.bincount(cohorts.lane_cohort)
        self._first_lane = offsets(self._width)
        self._moves = cohorts.steps - ends_on_choice
        self._size, self._arc_count = 0, 0
        self._stages: list[_Arcs] = []
        states, decisions = [], []
        zeros = np.zeros(len(origin_state), dtype=np.int64)
        here = self._new_nodes(origin_cohort, zeros, origin_state, zeros - 1)
        while len(here.state):
            states.append(here)
            decisions.append(self._choose(here[here.step < cohorts.steps[here.cohort]]))
            here = self._move(decisions[-1])
        self.states, self.decisions = Nodes.joined(states), Nodes.joined(decisions)
        if len(self.decisions.state):
            self._lay_out(requests)

    def lanes(self, nodes: Nodes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each lane of each of these nodes: the node, the lane and the place of its mass."""
        node, within = unfold(self._width[nodes.cohort])
        return node, self._first_lane[nodes.cohort[node]] + within, nodes.offset[node] + within

    def mass_of(self, nodes: Nodes, lane: np.ndarray) -> np.ndarray:
        """The place of one lane's mass at each node."""
        return nodes.offset + lane - self._first_lane[nodes.cohort]

    def columns(self, nodes: Nodes) -> dict[str, np.ndarray]:
        """The model's variables for each of `lanes(nodes)`."""
        node, lane, _ = self.lanes(nodes)
        columns = state_columns(self._model, self._space, nodes.state) | {"choice": nodes.choice}
        traits = {name: trait[lane] for name, trait in self._cohorts.lane_traits.items()}
        return {name: column[node] for name, column in columns.items()} | traits

    def masses(
        self, params: Tensors, log_probs: LogProbs, initial: TensorVariable
    ) -> TensorVariable:
        """Every mass, given those of the origins' lanes."""
        if not len(self.decisions.state):
            return initial
        tables = [self.choices(log_probs), *(draw.table(params) for draw in self._lotteries)]
        by_lane = [
            gather(table, slice(None), sites).ravel()
            for table, sites in zip(tables, self._lane_sites)
        ]
        probability = pt.specify_shape(pt.concatenate(by_lane), self._entries)
        mass = PUSH_FORWARD.result(initial, probability, self._arcs, np.array([self._size]))
        return pt.specify_shape(mass, self._size)

    def _new_nodes(
        self, cohort: np.ndarray, step: np.ndarray, state: np.ndarray, choice: np.ndarray
    ) -> Nodes:
        offset = self._size + offsets(self._width[cohort])
        self._size = int(offset[-1])
        self._check_size(0)
        return Nodes(cohort, step, state, choice, offset[:-1])

    def _check_size(self, more_arcs: int) -> None:
        self._arc_count += more_arcs
        purpose = "to work out how the first rows were reached"
        check_size(self._arc_count, self._most_arcs, f"moves {purpose}", _TOO_LARGE)
        check_size(self._size, MAX_MASSES, f"states and groups {purpose}", _TOO_LARGE)

    def _choose(self, here: Nodes) -> Nodes:
        parent, choice = np.nonzero(self._space.feasible_at(here.state))
        parents = here[parent]
        made = self._new_nodes(parents.cohort, parents.step, parents.state, choice)
        self._stages.append(_Arcs(_CHOICE, parents, choice, made.offset))
        return made

    def _move(self, made: Nodes) -> Nodes:
        """Make each random draw in turn; the last of them leads to the next period's states."""
        model, space = self._model, self._space
        goes_on = (made.step < self._moves[made.cohort]) & ~model.stops[made.choice]
        nodes = made[goes_on]
        if not len(nodes.state):
            return nodes
        names = [*model.shocks, *model.processes]
        if model.survival is not None or not names:
            names.insert(0, SURVIVAL)
        drawn: dict[str, np.ndarray] = {}
        for name in names:
            parent, option = np.nonzero(self._options(name, nodes))
            parents = nodes[parent]
            drawn = {earlier: chosen[parent] for earlier, chosen in drawn.items()} | {name: option}
            if name == names[-1]:
                state = following(model, space, parents.state, parents.choice, drawn)
                node = combine(parents.cohort, state)
                first = first_of_each(node)
                cohort, step = parents.cohort[first], parents.step[first] + 1
                nodes = self._new_nodes(cohort, step, state[first], np.full(len(first), -1))
            else:
                node = np.arange(len(parent))
                nodes = self._new_nodes(parents.cohort, parents.step, parents.state, parents.choice)
            self._stages.append(_Arcs(name, parents, option, nodes.offset[node]))
        return nodes

    def _options(self, name: str, nodes: Nodes) -> np.ndarray:
        """[nodes, options]: the outcomes that a draw can have."""
        model = self._model
        declared = model.shocks.get(name) or model.processes.get(name)
        count = len(declared.values) if declared else 1
        self._check_size(len(nodes.state) * count)
        if name in self._cohorts.forced:
            now = nodes.step == self._cohorts.forced[name][nodes.cohort]
            return np.column_stack([~now, now])
        if name == SURVIVAL:
            return np.ones((len(nodes.state), 1), dtype=bool)
        return possible_draws(model, self._space, name, nodes.state)

    def _lay_out(self, requests: Requests) -> None:
        """Tabulate each draw's probabilities by lane, and point the arcs at them."""
        stages, self._stages = self._stages, []
        self._lotteries: list[Lottery] = []
        self._lane_sites: list[np.ndarray] = []
        self._entries, entry, stride = 0, np.zeros(self._size, dtype=np.int64), {}
        for name in dict.fromkeys(stage.draw for stage in stages):
            own = [stage.parents for stage in stages if stage.draw == name]
            nodes = Nodes.joined([parents[first_of_each(parents.offset)] for parents in own])
            node, lane, _ = self.lanes(nodes)
            if name == _CHOICE:
                at = Situations(nodes.state[node], self._cohorts.lane_group[lane])
                site, options = combine(at.state, at.group), len(self._model.choices)
                self.choices = ChoiceProbabilities(requests, at[first_of_each(site)])
            else:
                draw = lottery(self._model, name, self.columns(nodes))
                self._lotteries.append(draw)
                site, options = np.broadcast_to(draw.site, node.shape), draw.options
            # Nodes of a cohort that share a site in its first lane share them in all of its lanes.
            pattern = combine(nodes.cohort, site[first_of_each(node)])
            leaders = first_of_each(pattern)
            width = self._width[nodes.cohort[leaders]]
            entry[nodes.offset] = self._entries + offsets(width)[pattern]
            self._lane_sites.append(site[np.isin(node, leaders)])
            stride[name] = int(width.sum())
            self._entries += options * stride[name]
        packed = [self._packed(stage, entry, stride[stage.draw]) for stage in stages]
        self._arcs = np.concatenate(packed)

    def _packed(self, stage: _Arcs, entry: np.ndarray, stride: int) -> np.ndarray:
        arcs = np.empty((len(stage.option), 4), dtype=np.int32)
        arcs[:, SOURCE], arcs[:, TARGET] = stage.parents.offset, stage.target
        arcs[:, ENTRY] = entry[stage.parents.offset] + stage.option * stride
        arcs[:, LANES] = self._width[stage.parents.cohort]
        return arcs
