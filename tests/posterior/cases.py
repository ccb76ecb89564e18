"""Small problems whose every model can be listed, each with its formula and its exact posterior."""

from functools import cache

import numpy as np
import pandas as pd

import aplm
from tests.enumeration import Candidate, enumerate_models


def _rivals():
    """Correlated terms, one of them mirrored and on another grid of knots."""
    rng = np.random.default_rng(1)
    a = rng.uniform(size=40)
    b, z = -a + rng.normal(0, 0.1, 40), a + rng.normal(0, 0.2, 40)
    data = pd.DataFrame({"a": a, "b": b, "z": z, "y": np.sin(6 * a) + rng.normal(0, 1.6, 40)})
    formula = "y ~ s(a, knots=6, knot_prior=0.2) + s(b, knots=4) + z"
    return formula, data, [Candidate(a, 6, p=0.2), Candidate(b, 4), Candidate(z)], None


def _tiny():
    """Six rows, so that J <= 4 binds and the full structure has no mass."""
    rng = np.random.default_rng(2)
    a, b, z, y = rng.normal(size=(4, 6))
    g = np.array(list("ppqqrr"))
    data = pd.DataFrame({"a": a, "b": b, "z": z, "g": g, "y": y + a})
    dummies = np.column_stack([g == "q", g == "r"])
    terms = [Candidate(a, 4), Candidate(b, 3), Candidate(z), Candidate(dummies)]
    return "y ~ s(a) + s(b, knots=3) + z + g", data, terms, None


def _weighted():
    """Weights, a factor and kept terms."""
    rng = np.random.default_rng(3)
    a, b, z = rng.normal(size=(3, 30))
    g, w = rng.choice(list("pqr"), 30), rng.uniform(0.3, 3, 30)
    y = 0.3 * a**2 + 0.5 * (g == "q") + rng.normal(size=30) / np.sqrt(w)
    data = pd.DataFrame({"a": a, "b": b, "z": z, "g": g, "y": y})
    dummies = np.column_stack([g == "q", g == "r"])
    terms = [
        Candidate(a, 4),
        Candidate(b, 3, keep=True),
        Candidate(z, keep=True),
        Candidate(dummies),
    ]
    return "y ~ s(a, knots=4) + s(b, knots=3, keep=True) + lin(z, keep=True) + g", data, terms, w


def _dependent():
    """An exact copy, and three columns of very different sizes that sum to zero."""
    rng = np.random.default_rng(4)
    a, z = rng.normal(size=(2, 25))
    total = a + 1e-4 * z
    y = 0.4 * np.abs(a) + 0.4 * z + rng.normal(0, 0.7, 25)
    data = pd.DataFrame({"a": a, "copy": a, "z": z, "total": total, "y": y})
    terms = [Candidate(a, 3), Candidate(a, 3), Candidate(z), Candidate(total)]
    return "y ~ s(a, knots=3) + s(copy, knots=3) + z + total", data, terms, None


CASES = {"rivals": _rivals, "tiny": _tiny, "weighted": _weighted, "dependent": _dependent}


@cache
def case(name):
    formula, data, terms, weights = CASES[name]()
    return aplm.aplm(formula, data, weights=weights), enumerate_models(data.y, terms, weights)
