"""Spend the sweeps' work where the Monte Carlo error is. No choice here affects the target."""

from __future__ import annotations

import os

import numpy as np

from aplm.posterior.chain import Trace
from aplm.posterior.diagnostics import class_mixing
from aplm.posterior.fast.knot_moves import KNOT_MOVE_SHARES
from aplm.posterior.fast.knot_proposal import KnotTables, blank_tables, fit_proposal
from aplm.posterior.fast.plan import ACCEPTED, EFFORT, HAND_OVER, PAIR_MOVE, SWAP, WEIGHED, Plan
from aplm.posterior.masks import NONLINEAR, ZERO
from aplm.posterior.problem import Problem, allowed_classes
from aplm.posterior.similarity import line_correlations, similarities

K = dict(floor=0.125, power=0.5, tries=6, moves=4, pairs=1.0, curvefloor=0.25)
K.update(eval(os.environ.get("K", "{}")))

_RIVALS = 10  # Each term is paired with at most this many others ...
_LEAST_SIMILARITY = 0.1  # ... that are at least this similar.


def movable(problem: Problem) -> np.ndarray:
    """Return which terms have more than one possible mask."""
    allowed = allowed_classes(problem)
    return allowed[:, NONLINEAR] | (allowed.sum(axis=1) > 1)


def first_plan(problem: Problem) -> Plan:
    """Return a plan that treats all terms alike and proposes knots from about the prior."""
    effort = np.zeros(len(problem.terms), EFFORT)
    effort["rate"] = movable(problem)
    effort["tries"] = 3 * allowed_classes(problem)[:, NONLINEAR]
    effort["knot_moves"] = 8
    moves, similarity = _pair_moves(problem)
    rates = similarity * min(1.0, len(effort) / max(similarity.sum(), 1e-9))
    proposal = fit_proposal(problem, blank_tables(problem))
    return Plan(effort, proposal, np.cumsum(KNOT_MOVE_SHARES), moves, _running(rates))


def _running(rates: np.ndarray) -> np.ndarray:
    return np.concatenate([[0.0], np.cumsum(rates)])


def _pair_moves(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """List the moves between each term and its closest rivals, with their similarities."""
    free = movable(problem)
    similarity = similarities(problem) * np.outer(free, free)
    closest = np.argsort(-similarity, axis=1, kind="stable")[:, :_RIVALS]
    paired = np.zeros(similarity.shape, bool)
    np.put_along_axis(paired, closest, True, axis=1)
    first, second = np.nonzero(np.triu(paired | paired.T) & (similarity >= _LEAST_SIMILARITY))
    moves = np.zeros((2, len(first)), PAIR_MOVE)
    moves["first"], moves["second"], moves["kind"] = first, second, [[SWAP], [HAND_OVER]]
    moves["mirrored"] = line_correlations(problem)[first, second] < 0
    return moves.ravel(), np.tile(similarity[first, second] ** 2, 2)


def improved_plan(
    problem: Problem, plan: Plan, trace: Trace, lesson: KnotTables, pair_tally: np.ndarray
) -> Plan:
    """Return the plan that the last stretch of warm-up suggests."""
    belief = trace.belief.mean(axis=(0, 1))
    variance = class_mixing(trace.belief).error ** 2
    noise = variance.sum(axis=1) + 1e-4 / trace.size.size
    need = (noise / noise.max(initial=0.0)) ** K["power"]
    curved = belief[:, NONLINEAR]
    effort = np.zeros(len(belief), EFFORT)
    floor = K["floor"] + (K["curvefloor"] - K["floor"]) * (1 - belief[:, ZERO])
    effort["rate"] = movable(problem) * np.maximum(need, floor)
    curve_need = np.sqrt(2 * variance[:, NONLINEAR] / noise.max(initial=0.0))
    tries = np.round(1 + K["tries"] * curve_need + curved)
    effort["tries"] = tries * allowed_classes(problem)[:, NONLINEAR]
    effort["knot_moves"] = K["moves"]
    if (allowed_classes(problem).sum(axis=1) == 1).all():
        effort["rate"] = movable(problem)

    moves = plan.pair_moves
    success = (pair_tally[:, ACCEPTED] + 0.05) / (pair_tally[:, WEIGHED] + 1.0)
    similarity = similarities(problem)[moves["first"], moves["second"]]
    rates = K["pairs"] * similarity**2 * np.sqrt(success) * np.maximum(need[moves["first"]], need[moves["second"]])
    rates += 0.02 * similarity**4
    rates *= min(1.0, 2 * effort["rate"].sum() / max(rates.sum(), 1e-9))
    return plan._replace(
        effort=effort, proposal=fit_proposal(problem, lesson), pair_rates=_running(rates)
    )
