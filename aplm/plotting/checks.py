"""Checks of the residuals and of the chains."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from aplm.plotting import style

_TAIL_POINTS = 500


def plot_residuals(sample: pd.DataFrame, residuals: np.ndarray) -> Figure:
    """Draw four checks. `sample` has `fitted` and `residual`; `residuals` may be far longer."""
    figure, (level, normal, spread, shape) = style.grid(4)
    fitted, residual = sample["fitted"].to_numpy(), sample["residual"].to_numpy()
    name = "Standardised residual"
    _scatter_with_trend(level, fitted, residual)
    style.zero_line(level)
    level.set(title="Residuals against fitted", xlabel="Fitted value", ylabel=name)
    _normal_plot(normal, residuals)
    normal.set(title="Normal Q-Q", xlabel="Normal quantile", ylabel=name)
    _scatter_with_trend(spread, fitted, np.sqrt(np.abs(residual)))
    spread.set(
        title="Scale and location", xlabel="Fitted value", ylabel="Root of absolute residual"
    )
    bins = int(np.clip(np.sqrt(len(residuals)), 5, 60))
    _, edges, _ = shape.hist(residuals, bins, density=True, color=style.accent(), alpha=0.6)
    z = np.linspace(min(edges[0], -3), max(edges[-1], 3), 400)
    shape.plot(z, np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), color=style.VERMILION)
    shape.set(title="Against the normal density", xlabel=name, ylabel="Density")
    return figure


def _dots(ax: Axes, x: np.ndarray, y: np.ndarray, opacity: float) -> None:
    ax.scatter(
        x, y, s=10, color=style.accent(), alpha=opacity, linewidths=0, rasterized=len(x) > 1000
    )


def _scatter_with_trend(ax: Axes, x: np.ndarray, y: np.ndarray) -> None:
    """Add the means of equal-sized groups along x."""
    _dots(ax, x, y, float(np.clip(10 / np.sqrt(len(x)), 0.15, 0.7)))
    groups = np.array_split(np.argsort(x), int(np.clip(len(x) // 30, 1, 15)))
    if len(groups) > 2 and np.ptp(x) > 0:
        means = np.array([(x[group].mean(), y[group].mean()) for group in groups])
        ax.plot(*means.T, color=style.VERMILION)
    ax.locator_params(axis="x", nbins=6)


def _normal_plot(ax: Axes, residuals: np.ndarray) -> None:
    """Draw every point of both tails, and evenly spaced ranks between them."""
    count = len(residuals)
    tail = np.arange(min(count, _TAIL_POINTS))
    ranks = np.unique([*tail, *(count - 1 - tail), *np.linspace(0, count - 1, 4000).astype(int)])
    expected = ndtri((ranks + 0.5) / count)
    _dots(ax, expected, np.sort(residuals)[ranks], 0.7)
    ax.plot(expected[[0, -1]], expected[[0, -1]], color=style.VERMILION, linewidth=1)


def plot_traces(draws: pd.DataFrame) -> Figure:
    """Draw each column against the draw number, with a line for each chain."""
    figure, axes = style.grid(draws.shape[1])
    chains = draws.index.levshape[0]
    for ax, (name, column) in zip(axes, draws.items(), strict=True):
        values = column.to_numpy().reshape(chains, -1)
        shown = np.arange(0, values.shape[1], max(1, values.shape[1] // 1000))
        for chain, series in enumerate(values):
            colour = style.PALETTE[chain % len(style.PALETTE)]
            ax.plot(
                shown, series[shown], color=colour, alpha=0.6, linewidth=0.5, label=f"Chain {chain}"
            )
        ax.set_title(style.wrapped(name), fontsize="medium", **style.LITERAL)
        ax.set_xlabel("Draw")
        ax.margins(x=0)
    legend = figure.legend(
        handles=axes[0].get_lines(), loc="outside upper center", ncols=min(chains, 6), frameon=False
    )
    for line in legend.get_lines():
        line.set(linewidth=2.5, alpha=1)
    return figure
