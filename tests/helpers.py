"""Data and shortcuts that many tests share."""

import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import aplm

ROOT = Path(__file__).parent.parent
FORMULA = "y ~ s(x) + s(u) + s(noise) + z + g"


def sample_frame(n=200, seed=0):
    rng = np.random.default_rng(seed)
    x, u, noise = rng.uniform(size=(3, n))
    z, g = rng.normal(size=n), rng.choice(["a", "b", "c"], n)
    y = 1 + np.sin(6 * x) + 2 * u + 0.5 * z + (g == "b") + rng.normal(0, 0.3, n)
    return pd.DataFrame({"y": y, "x": x, "u": u, "noise": noise, "z": z, "g": g})


def quick(model, **options):
    """A short fit, for tests that don't depend on its precision."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", aplm.ConvergenceWarning)
        return model.fit(**{"rng": 0, "draws": 100, "warmup": 50, "chains": 2} | options)


def fit(formula, data, **options):
    return quick(aplm.aplm(formula, data, eval_env=1, **options))


def assert_same_posterior(a, b, atol=1e-9):
    """The cross-products and the priors determine the posterior, with no Monte Carlo error."""
    first, second = a._design.products, b._design.products
    assert first.nobs == second.nobs
    np.testing.assert_allclose(first.gram, second.gram, atol=atol)
    for one, other in zip(first.blocks, second.blocks, strict=True):
        assert (one.lines, one.knots, one.optional) == (other.lines, other.knots, other.optional)
        if one.radial is not None:
            unit = [
                r.high / np.linalg.norm(r.high, axis=1)[:, None] for r in (one.radial, other.radial)
            ]
            np.testing.assert_allclose(*unit, atol=atol)


def assert_probabilities_agree(a, b):
    """Within five standard errors of the difference. `b` may list its terms in another order."""
    error = np.hypot(a.diagnostics.mcse, b.diagnostics.mcse)
    difference = (a.probabilities - b.probabilities).abs().max(axis=1)
    assert (difference <= 5 * error.loc[difference.index] + 1e-6).all(), difference


def run_python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done
