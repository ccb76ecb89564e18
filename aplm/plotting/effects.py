"""Effects: curves with bands, and factors as points with intervals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aplm.plotting import style
from aplm.plotting.style import LITERAL

_MOST_LEVEL_LABELS = 25


@dataclass(frozen=True)
class Panel:
    """One effect. `table` has `median`, `lower` and `upper`, on an index named after the term."""

    table: pd.DataFrame
    quantity: str
    continuous: bool
    probabilities: pd.Series | None
    rug: pd.Index | None
    points: pd.DataFrame | None  # `x` and `partial_residual`.
    curves: pd.DataFrame | None  # A column for each draw, on the table's index.


def plot_panels(panels: Sequence[Panel], sharey: bool) -> Figure:
    """Draw a grid of effects."""
    if not panels:
        figure, ax = style.single(None, (style.em(40), style.em(10)))
        style.say(ax, "No effect to show: no such term was selected.\nSee plot_probabilities().")
        return figure
    figure, axes = style.grid(len(panels), sharey)
    for at, (panel, ax) in enumerate(zip(panels, axes, strict=True)):
        plot_panel(panel, ax)
        if (
            at
            and not ax.get_subplotspec().is_first_col()
            and panel.quantity == panels[at - 1].quantity
        ):
            ax.set_ylabel("")
    return figure


def plot_panel(panel: Panel, ax: Axes | None) -> Figure:
    """Draw one effect."""
    figure, ax = style.single(ax)
    (_draw_curve if panel.continuous else _draw_levels)(panel, ax)
    style.zero_line(ax)
    ax.set_ylabel(style.wrapped(panel.quantity, 32), **LITERAL)
    if panel.probabilities is not None:
        shown = panel.probabilities if panel.continuous else panel.probabilities.iloc[:2]
        chances = "   ".join(f"{name} {p:.2f}" for name, p in shown.items())
        ax.set_title(f"P: {chances}", fontsize="small", **LITERAL)
    return figure


def _scatter(ax: Axes, x: np.ndarray, points: pd.DataFrame) -> None:
    opacity = float(np.clip(10 / np.sqrt(len(points)), 0.15, 0.6))
    y = points["partial_residual"]
    ax.scatter(
        x, y, s=7, color="0.55", alpha=opacity, linewidths=0, zorder=0.9, rasterized=len(x) > 1000
    )


def _draw_curve(panel: Panel, ax: Axes) -> None:
    table, colour = panel.table, style.accent()
    x = style.along(table.index)
    ax.plot(x, table["median"].to_numpy(), color=colour, zorder=4)
    ax.fill_between(x, table["lower"], table["upper"], color=colour, alpha=0.25, linewidth=0)
    if panel.curves is not None:
        ax.plot(x, panel.curves.to_numpy(), color=style.ORANGE, alpha=0.5, linewidth=0.6, zorder=3)
    if panel.points is not None:
        _scatter(ax, style.along(panel.points["x"]), panel.points)
    if panel.rug is not None:
        ticks = np.unique(style.along(panel.rug))
        ax.vlines(
            ticks,
            0,
            0.025,
            transform=ax.get_xaxis_transform(),
            color=style.ink(),
            alpha=float(np.clip(7 / np.sqrt(len(ticks)), 0.08, 0.6)),
            linewidth=0.6,
            rasterized=len(ticks) > 1000,
        )
    ax.margins(x=0.02, y=0.07)
    style.label_predictor(ax, table.index)


def _draw_levels(panel: Panel, ax: Axes) -> None:
    table, colour = panel.table, style.accent()
    x = np.arange(len(table))
    size = 6 if len(x) <= _MOST_LEVEL_LABELS else 2.5
    ax.plot(x, table["median"].to_numpy(), "o", color=colour, markersize=size, zorder=4)
    ax.vlines(x, table["lower"], table["upper"], color=colour, linewidth=size / 3, zorder=4)
    if panel.curves is not None:
        ax.plot(x, panel.curves.to_numpy(), "_", color=style.ORANGE, alpha=0.5, markersize=12)
    if panel.points is not None:
        jitter = np.random.default_rng(0).uniform(-0.2, 0.2, len(panel.points))
        _scatter(ax, table.index.get_indexer(panel.points["x"]) + jitter, panel.points)
    shown = x[:: -(-len(x) // _MOST_LEVEL_LABELS)]
    labels = [style.wrapped(level, 24) for level in table.index[shown]]
    turned = {"rotation": 30 if len(labels) < 12 else 90, "ha": "right", "rotation_mode": "anchor"}
    crowded = len(labels) * (1 + max(map(len, labels))) > 40
    ax.set_xticks(shown, labels, **LITERAL, **(turned if crowded else {}))
    if crowded:
        ax.tick_params(axis="x", labelsize="small")
        for label in ax.get_xticklabels() if len(labels) >= 12 else ():
            label.set_verticalalignment("center")
    ax.set_xlim(-0.6, len(x) - 0.4)
    ax.set_xlabel(style.wrapped(table.index.name, 44), **LITERAL)
