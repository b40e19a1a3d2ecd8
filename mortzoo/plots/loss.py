"""The loss distribution with its quantiles."""

import math

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter
from numpy.typing import ArrayLike

from mortzoo._errors import InputError
from mortzoo.plots.fans import figure_of, new_axes
from mortzoo.risk.loss.lattice import round_up
from mortzoo.risk.loss.law import LossLaw, levels

_MOST_BARS = 200
_LINE_STYLES = (":", "-.", "--")


def plot_loss(law: LossLaw, quantiles: ArrayLike = (0.5, 0.95, 0.995), ax: Axes | None = None) -> Figure:
    """Draw a loss distribution, with a line at its mean and at each of ``quantiles``."""
    if not isinstance(law, LossLaw):
        raise InputError(f"plot_loss needs the result of loss_distribution, not {type(law).__name__}.")
    marked = np.sort(levels(quantiles), axis=None)
    ax = new_axes(ax or plt.subplots(figsize=(7.5, 4.2), layout="constrained")[1])

    heights, edges = _bars(law, marked)
    ax.stairs(heights, edges, fill=True, color="C0", alpha=0.45)
    ax.axvline(law.mean(), color="0.2", linewidth=1, label=f"Mean: {_money(law.mean())}")
    for index, (level, loss) in enumerate(zip(marked, law.quantile(marked), strict=True)):
        label = f"{100 * level:.10g}% quantile: {_money(loss)}"
        ax.axvline(loss, color=f"C{1 + index % 9}", linestyle=_LINE_STYLES[index % 3], label=label)

    ax.set(xlabel="Loss", ylabel=f"Probability per band of {_money(edges[1] - edges[0])}")
    ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.12g}"))
    ax.legend(loc="upper right", framealpha=1)
    return figure_of(ax)


def _bars(law: LossLaw, marked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities of equal bands that cover the bulk of the law and every marked quantile."""
    ends = law.quantile([marked.min(initial=1e-4), marked.max(initial=1 - 1e-4)])
    first, last = np.rint((ends - law.origin) / law.unit).astype(int)
    pmf = law.pmf[first : last + 1]
    # Bands hold equally many of the points that can occur, or the outline would be a comb.
    step = max(int(np.gcd.reduce(np.flatnonzero(pmf))), 1)
    pmf = pmf[::step]
    width = int(round_up(math.ceil(len(pmf) / _MOST_BARS)))
    starts = np.arange(0, len(pmf) + width, width)
    heights = np.add.reduceat(law.pmf[first::step][: starts[-1]], starts[:-1])
    return heights, law.origin + law.unit * (first + step * (starts - 0.5))


def _money(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
