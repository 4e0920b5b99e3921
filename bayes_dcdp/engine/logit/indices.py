"""The solver's index arrays, which say how states, tables and groups fit together.

`solvers.logit.arrays` describes them.
"""

from types import SimpleNamespace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayes_dcdp.engine.limits import check_size
from bayes_dcdp.engine.logit.tables import Tabulator
from bayes_dcdp.engine.numbering import combine, first_of_each, offsets
from bayes_dcdp.engine.solver import Cells
from bayes_dcdp.engine.state_space import StateSpace
from bayes_dcdp.engine.tabulation.groups import Groups
from bayes_dcdp.solvers.lanes import WIDTH
from bayes_dcdp.solvers.logit import arrays
from bayes_dcdp.solvers.logit.arrays import SURE, Space, Span

MAX_VALUES = 250_000_000  # States × groups; 2 GB for each chain that runs.
_FEWEST_SWEEPS = 200  # Fewer seldom converge, and so are not begun.


class Indices:
    """Built once for a state space and its groups.

    Attributes:
        menus: Those of `StateSpace.menus`.
        anchors: [states] with no horizon; see `solvers.logit.stationary`.
        spans: The fields of `Span`, but for those of cells, each as [tiles, periods].
    """

    def __init__(self, space: StateSpace, tables: Tabulator) -> None:
        self._space, self._tables, model = space, tables, space.model
        self.menus = space.menus()
        self.anchors = self._anchors() if space.stationary else np.zeros(0, dtype=int)
        node, first_edge, edges = self._nodes()
        self.spans = self._spans(tables.groups, node)
        states, menus = self._states_and_menus(node)

        supports = [process.support for process in model.processes.values()]
        origins = offsets(np.concatenate([[], *(support.sum(axis=1) for support in supports)]))
        destinations = np.concatenate([[], *(np.nonzero(support)[1] for support in supports)])
        nests = np.bincount(model.nest_of, 1 << np.arange(len(model.utility)), len(model.nests) + 1)
        fixed = [
            *Space(states=states, menus=menus, nodes=first_edge, edges=edges),
            *(space.process_sizes, origins, destinations, nests, self.anchors),
        ]
        self._fixed = [np.asarray(array, dtype=np.int32) for array in fixed]

    def arguments(self, cells: Cells) -> tuple[list[np.ndarray], np.ndarray]:
        """What the kernels take after the tables, and where each cell is in their result."""
        space, state = self._space, cells.at.state.astype(np.int64)
        tile, lane = np.divmod(cells.at.group.astype(np.int64), WIDTH)
        span = tile * len(space.times) + space.period[state]
        key = ((span * len(space) + state) * WIDTH + lane) * len(space.model.utility) + cells.choice
        _, first, place = np.unique(key, return_index=True, return_inverse=True)
        distinct = np.empty((len(first), 3), dtype=np.int32)
        distinct[:, arrays.STATE] = state[first]
        distinct[:, arrays.LANE] = lane[first]
        distinct[:, arrays.CHOICE] = cells.choice[first]
        numbers = np.arange(self.spans.states.size).reshape(self.spans.states.shape)
        first_cell, end_cell = np.searchsorted(span[first], [numbers, numbers + 1])
        spans = Span(**vars(self.spans), first_cell=first_cell, end_cell=end_cell)
        return [*self._fixed, np.stack(spans, axis=-1).astype(np.int32), distinct], place

    def _states_and_menus(self, node: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A state that needs no offer has one menu, and any other has one for each pattern."""
        tables, pattern = self._tables, np.arange(self.menus.shape[1])
        sure = tables.arrival_row == SURE
        used = ~sure[:, None] | (pattern == 0)
        menus = np.empty((used.sum(), 2), dtype=np.int32)
        menus[:, arrays.CHOICES] = self.menus[used]
        menus[:, arrays.ARRIVAL_ROW] = (tables.arrival_row[:, None] + pattern)[used]
        states = np.empty((len(node), arrays.FIRST_NODE + node.shape[1]), dtype=np.int32)
        states[:, arrays.GROUP_ROW] = tables.group_utility.row
        states[:, arrays.STATE_ROW] = tables.state_utility.row
        states[:, arrays.END_MENU] = np.cumsum(used.sum(axis=1))
        states[:, arrays.FIRST_MENU] = states[:, arrays.END_MENU] - used.sum(axis=1)
        states[:, arrays.PLAIN] = self._space.feasible.all(axis=1) & sure
        states[:, arrays.FIRST_NODE :] = node
        return states, menus

    def _nodes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The node of each [state, choice], each node's first edge, and the edges.

        Choices with the same prospects share a node, whose value is computed once.
        """
        space = self._space
        state, choice = np.nonzero(space.feasible)
        target, moving = space.target[state, choice], space.moving[state, choice]
        place = np.where(moving, space.place_in_run(np.arange(len(space)))[state], 0)
        sure = (target == target[:, :1]).all(axis=1) & (not space.model.is_mortal)
        row = np.where(sure, SURE, self._tables.transition_row[state, choice])
        key = combine(space.block[state], row, place, *target.T)
        node = np.full(space.feasible.shape, -1)
        node[state, choice] = key

        first = first_of_each(key)
        used = moving[first, None] & (~sure[first, None] | (np.arange(len(space.draws)) == 0))
        owner, draw = np.nonzero(used)
        owner = first[owner]
        run = target[owner, draw]
        edges = np.empty((len(owner), 2), dtype=np.int32)
        edges[:, arrays.TARGET] = run + place[owner] - space.start[space.block[run]]
        edges[:, arrays.TRANSITION_ROW] = row[owner] + draw
        # A last node without edges is what a period without states points to.
        return node, np.cumsum(np.r_[0, used.sum(axis=1), 0]), edges

    def _anchors(self) -> np.ndarray:
        space, model, state = self._space, self._space.model, np.arange(len(self._space))
        local = state - space.start[space.block]
        # Link each state with the runs that it leads to, and with the run that it is in.
        source, choice = np.nonzero(space.moving)
        is_lone = local < space.lone[space.block]
        own_run = np.where(is_lone, state, state - space.place_in_run(state))
        tails = np.concatenate([np.repeat(source, len(space.draws)), state])
        heads = np.concatenate([space.target[source, choice].ravel(), own_run])
        ones = np.ones(len(tails), dtype=bool)
        links = sparse.coo_array((ones, (tails, heads)), (len(space), len(space)))
        labels = [connected_components(links, directed=False)[1]]
        for name, process in model.processes.items():
            label = connected_components(sparse.csr_array(process.support), directed=False)[1]
            labels.append(label[space.position(state, name)])
        component = combine(*labels)
        can_end = (space.feasible & model.stops).any(axis=1) | model.is_mortal
        anchor = np.where(np.bincount(component, can_end) > 0, -1, local[first_of_each(component)])
        return anchor[component]

    def _spans(self, groups: Groups, node: np.ndarray) -> SimpleNamespace:
        space, periods = self._space, len(self._space.times)
        block = groups.regime[::WIDTH, None] * periods + np.arange(periods)
        first_state = space.start[block]
        # One past the last state that each tile needs: for its entrants, and for where they go.
        end_state = space.start[block + 1] if space.stationary else first_state.copy()
        entry_span = groups.of // WIDTH, space.period[space.entries]
        np.maximum.at(end_state, entry_span, space.entries + 1)
        furthest = np.maximum.accumulate(space.target.max(axis=(1, 2)))
        end_target = np.r_[0, np.where(furthest < 0, 0, furthest + space.combinations)]
        for t in range(1, periods):
            end_state[:, t] = np.maximum(end_state[:, t], end_target[end_state[:, t - 1]])
        states = end_state - first_state
        what = f"values over {len(space):,} states and {groups.in_use.sum():,} groups of people"
        remedy = "Round or interpolate continuous covariates."
        check_size(int(states.sum()) * WIDTH, MAX_VALUES, what, remedy)
        end_node = np.r_[0, np.maximum.accumulate(node.max(axis=1) + 1)]
        nodes = end_node[end_state] - end_node[first_state]
        in_use = np.broadcast_to(groups.in_use[:, None], states.shape)
        return SimpleNamespace(
            first_state=first_state,
            states=states,
            lone=np.minimum(space.lone[block], states),
            first_node=np.where(nodes > 0, end_node[first_state], end_node[-1]),
            nodes=nodes,
            first_row=np.cumsum(states).reshape(states.shape) - states,
            groups=in_use,
            sweeps=self._sweeps(states, in_use) if space.stationary else np.zeros_like(states),
        )

    def _sweeps(self, states: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """About as many as cost what one linear system for each group does."""
        elimination = groups * states * states * (self._space.combinations - 1) // 10
        sweeps = elimination // (states * (sum(self._space.process_sizes) + 30))
        return np.where(sweeps < _FEWEST_SWEEPS, 0, sweeps)
