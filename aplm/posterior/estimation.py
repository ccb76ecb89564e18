"""Sampler 3: knots and parameters within one structure."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from aplm.posterior.chain import Trace
from aplm.posterior.coefficients import Parameters, draw_parameters
from aplm.posterior.diagnostics import Diagnostics, effect_diagnostics
from aplm.posterior.masks import NONLINEAR
from aplm.posterior.problem import Problem, given_classes
from aplm.posterior.sampling import Run
from aplm.posterior.settings import Settings
from aplm.posterior.threads import Threads

FEWEST_ESS = 400
MOST_RHAT = 1.05
_CAP_SHARE = 8  # Estimation stops at this fraction of the cap on selection.


@dataclass(frozen=True)
class Estimation:
    """Draws within a structure. `unsettled` marks the terms that failed a check."""

    parameters: Parameters
    trace: Trace
    diagnostics: Diagnostics
    unsettled: np.ndarray
    sweeps: int
    warmup: int


def estimate(
    problem: Problem,
    classes: np.ndarray,
    starts: np.ndarray,
    settings: Settings,
    rng: np.random.Generator,
    threads: Threads,
) -> Estimation:
    """Sample for `settings.draws` sweeps, or until every effect is well estimated."""
    threads.stage = "Estimating"
    problem = given_classes(problem, classes)
    run = Run(problem, starts, settings, rng, threads)
    widths = problem.terms["lines"] * (classes > 0) + problem.terms["knots"] * (classes > 1)
    run.begin(4 * len(classes) + int(widths.sum()))
    cap = settings.most_sweeps(len(classes)) // _CAP_SHARE
    while True:
        parameters = draw_parameters(problem, run.trace[1:], rng, threads)
        report = effect_diagnostics(parameters.coordinates)
        unsettled = report.rhat > MOST_RHAT
        if settings.draws is None:
            unsettled |= report.ess < FEWEST_ESS
        unsettled &= (classes == NONLINEAR).any()  # Otherwise the draws are independent.
        if not unsettled.any() or settings.draws is not None or run.sweeps >= cap:
            return Estimation(parameters, run.trace, report, unsettled, run.sweeps, run.warmup)
        if settings.warmup is None:
            run.restart(min(cap, 4 * run.sweeps))
        else:
            run.extend_to(min(cap, 4 * run.sweeps))
