"""What the figures share. Fonts, sizes and backgrounds come from the user's matplotlib style."""

from __future__ import annotations

import math
import textwrap
from typing import Any

import matplotlib as mpl
import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's colour-blind-safe palette.
BLUE, ORANGE, GREY = "#0072B2", "#E69F00", "#BBBBBB"
SKY, VERMILION = "#56B4E9", "#D55E00"
PALETTE = (BLUE, ORANGE, "#009E73", "#CC79A7", SKY, VERMILION, "#F0E442")

# For the user's own text, in which dollar signs and underscores are not markup.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def ink() -> Any:
    """Return the style's text colour."""
    return mpl.rcParams["text.color"]


def accent() -> str:
    """Return the blue that stands out from the style's background."""
    return SKY if sum(mpl.colors.to_rgb(ink())) > 1.8 else BLUE


def em(count: float) -> float:
    """Return a length in inches, given in multiples of the style's font size."""
    return count * mpl.rcParams["font.size"] / 72


def wrapped(text: Any, width: int = 36) -> str:
    """Break a long label over lines."""
    return textwrap.fill(str(text), width, break_on_hyphens=False)


def single(ax: Axes | None, size: tuple[float, float] | None = None) -> tuple[Figure, Axes]:
    """Return the given axes with their figure, or new ones."""
    if ax is None:
        return plt.subplots(figsize=size, layout="constrained")
    return ax.figure.figure, ax


def grid(count: int, sharey: bool = False) -> tuple[Figure, list[Axes]]:
    """Return `count` axes in a grid whose size grows with them."""
    if count == 1:
        figure, ax = single(None)
        return figure, [ax]
    columns = 2 if count == 4 else min(count, max(3, math.isqrt(count)))
    rows = math.ceil(count / columns)
    size = em(27) * columns, em(21) * rows
    figure, axes = plt.subplots(rows, columns, figsize=size, sharey=sharey, layout="constrained")
    figure.get_layout_engine().set(hspace=0.07)
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


def say(ax: Axes, message: str) -> None:
    """Show a message in place of a plot."""
    ax.set_axis_off()
    ax.text(0.5, 0.5, message, ha="center", va="center", transform=ax.transAxes, **LITERAL)


def zero_line(ax: Axes, vertical: bool = False) -> None:
    """Draw a faint line at zero."""
    (ax.axvline if vertical else ax.axhline)(0, color=ink(), alpha=0.4, linewidth=0.7, zorder=1)


def along(values: Any) -> np.ndarray:
    """Return values for the horizontal axis: dates on their local clock, and durations in days."""
    index = pd.Index(values)
    if isinstance(index, pd.TimedeltaIndex):
        return np.asarray(index / pd.Timedelta(days=1))
    return np.asarray(index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index)


def label_predictor(ax: Axes, index: pd.Index) -> None:
    """Name the horizontal axis after an index, and keep its ticks from crowding."""
    unit = " (days)" if isinstance(index, pd.TimedeltaIndex) else ""
    ax.set_xlabel(wrapped(f"{index.name}{unit}", 44), **LITERAL)
    if isinstance(index, pd.DatetimeIndex):
        locator = mdates.AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator))
    else:
        ax.locator_params(axis="x", nbins=6)
