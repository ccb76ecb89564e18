"""Class probabilities, coefficient intervals and knot probabilities."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aplm.plotting import style
from aplm.plotting.style import LITERAL

# The colour of each class, and that of the numbers written on it.
_CLASS_COLOURS = {
    "nonlinear": (style.BLUE, "white"),
    "linear": (style.ORANGE, "black"),
    "zero": (style.GREY, "black"),
}
_MANY_ROWS = 30


def _rows(labels: pd.Index, ax: Axes | None) -> tuple[Figure, Axes, np.ndarray]:
    """Return axes with a labelled row for each item, and a figure tall enough to read them."""
    many = len(labels) > _MANY_ROWS
    longest = max((len(str(label)) for label in labels), default=0)
    height = min(style.em(8 + len(labels) * (1.05 if many else 2)), 200)
    figure, ax = style.single(ax, (style.em(38 + 0.55 * longest), height))
    y = np.arange(len(labels))
    ax.set_yticks(y, [str(label) for label in labels], **LITERAL)
    if many:
        ax.tick_params(axis="y", labelsize="small")
        ax.tick_params(axis="x", top=True, labeltop=True)
    ax.set_ylim(max(len(labels), 1) - 0.4, -0.6)
    return figure, ax, y


def plot_probabilities(table: pd.DataFrame, ax: Axes | None) -> Figure:
    """Draw stacked bars. Nonlinear comes first, so the coloured length is that of any effect."""
    figure, ax, y = _rows(table.index, ax)
    if table.empty:
        style.say(ax, "The model has no terms.")
        return figure
    left = np.zeros(len(table))
    for name, (colour, writing) in _CLASS_COLOURS.items():
        share = table[name].to_numpy()
        ax.barh(y, share, left=left, height=0.8, color=colour, linewidth=0, label=name)
        for row in np.flatnonzero(share >= 0.09) if len(y) <= _MANY_ROWS else ():
            place = left[row] + share[row] / 2, row
            ax.text(
                *place, f"{share[row]:.2f}", ha="center", va="center", color=writing, size="small"
            )
        left = left + share
    ax.set(xlim=(0, 1), xlabel="Posterior probability")
    clearance = 1.8 if len(y) > _MANY_ROWS else 0.2
    ax.legend(
        loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, borderaxespad=clearance
    )
    return figure


def plot_coefficients(table: pd.DataFrame, level: float, ax: Axes | None) -> Figure:
    """Draw medians with intervals. The numbers are written too, since units differ by row."""
    figure, ax, y = _rows(table.index, ax)
    if table.empty:
        style.say(ax, "No coefficient to show: no term is linear.")
        return figure
    ax.plot(table["median"].to_numpy(), y, "o", color=style.accent(), markersize=5, zorder=3)
    ax.hlines(y, table["lower"], table["upper"], color=style.accent(), linewidth=2)
    style.zero_line(ax, vertical=True)
    for row, (median, lower, upper) in enumerate(table[["median", "lower", "upper"]].to_numpy()):
        text = _interval_text(median, lower, upper).replace("-", "\N{MINUS SIGN}")
        ax.text(
            1.02,
            row,
            text,
            transform=ax.get_yaxis_transform(),
            va="center",
            size="small",
            **LITERAL,
        )
    ax.locator_params(axis="x", nbins=6)
    ax.set_xlabel(f"Coefficient: median and {100 * level:g}% credible interval", **LITERAL)
    return figure


def _interval_text(median: float, lower: float, upper: float) -> str:
    """Use three digits, or as many more as tell the ends apart."""
    size, width = max(abs(lower), abs(upper)), upper - lower
    digits = int(np.clip(np.log10(size / width) + 3, 3, 9)) if width > 0 else 3
    return f"{median:.{digits}g} [{lower:.{digits}g}, {upper:.{digits}g}]"


def plot_knots(probabilities: pd.Series, ax: Axes | None) -> Figure:
    """Draw a stem at each candidate knot."""
    figure, ax = style.single(ax)
    x, share = style.along(probabilities.index), probabilities.to_numpy()
    if np.isnan(share).all():
        style.say(ax, f"{probabilities.index.name} was never nonlinear.")
        return figure
    ax.plot(x, share, "o", color=style.accent(), markersize=5, clip_on=False)
    ax.vlines(x, 0, share, color=style.accent())
    ax.set(ylim=(0, min(1.02, 1.15 * share.max())), ylabel="Probability of a knot, if nonlinear")
    style.label_predictor(ax, probabilities.index)
    return figure
