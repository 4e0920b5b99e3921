"""ArviZ's trace, rank and energy plots, drawn on figures of ours so that pyplot is not involved."""

from typing import Any

import arviz_plots as azp
import numpy as np
import xarray as xr
from matplotlib.patches import Patch

from bayes_dcdp.report.canvas import BLUE, ORANGE, Figure, panels

FEWEST_DRAWS = 20  # A chain, for ranks and energies to have a distribution.
_SIZE = (3.9, 1.8)
_CHAINS = {"color": ["chain"], "overlay": ["chain"]}


def _collection(data: xr.Dataset, aes: dict[str, list[str]], **style: Any) -> tuple[Figure, Any]:
    figure, (axis,) = panels(1, 1, *_SIZE)
    viz = {"figure": np.array(figure, dtype=object), "plot": np.array(axis, dtype=object)}
    viz_tree = xr.DataTree(xr.Dataset(viz))
    return figure, azp.PlotCollection(data, viz_tree, aes=aes, backend="matplotlib", **style)


def _tree(draws: np.ndarray, stats: xr.DataTree) -> xr.DataTree:
    """ArviZ never sees the parameter's name, which it would take for mathematics or a path."""
    sample_stats = stats.to_dataset()[["diverging"]]
    posterior = xr.Dataset({"value": (("chain", "draw"), draws)}, sample_stats.coords)
    return xr.DataTree.from_dict({"posterior": posterior, "sample_stats": sample_stats})


def trace(draws: np.ndarray, stats: xr.DataTree) -> Figure:
    tree = _tree(draws, stats)
    figure, collection = _collection(tree["posterior"].to_dataset(), _CHAINS)
    visuals: Any = {"title": False, "trace": {"width": 0.5, "alpha": 0.8}}
    azp.plot_trace(tree, plot_collection=collection, visuals=visuals)
    figure.axes[0].ticklabel_format(axis="y", useOffset=False)
    return figure


def rank(draws: np.ndarray, stats: xr.DataTree) -> Figure | None:
    """None unless there are chains to compare."""
    if len(draws) < 2 or draws.shape[1] < FEWEST_DRAWS or not np.ptp(draws) > 0:
        return None
    tree = _tree(draws, stats)
    figure, collection = _collection(tree["posterior"].to_dataset(), _CHAINS)
    azp.plot_rank(tree, plot_collection=collection, visuals={"title": False})
    return figure


def energy(stats: xr.DataTree) -> Figure | None:
    """None unless the sampler recorded enough energies."""
    if "energy" not in stats.data_vars or stats.sizes["draw"] < FEWEST_DRAWS:
        return None
    if not np.isfinite(stats["energy"]).all() or not stats["energy"].std() > 0:
        return None
    colours = {"marginal": BLUE, "transition": ORANGE}
    kinds = xr.Dataset({"Energy": ("energy", [0.0, 0.0])}, {"energy": list(colours)})
    figure, collection = _collection(kinds, {"color": ["energy"]}, color=list(colours.values()))
    azp.plot_energy(
        xr.DataTree.from_dict({"sample_stats": stats.to_dataset()[["energy"]]}),
        plot_collection=collection,
        backend="matplotlib",
        show_bfmi=False,
        visuals={"legend": False, "title": False},
    )
    handles = [Patch(color=colour, alpha=0.5) for colour in colours.values()]
    figure.legend(
        handles, ["Marginal", "Transition"], loc="outside upper center", ncols=2, frameon=False
    )
    figure.axes[0].set_xlabel("Energy, centred")
    return figure
