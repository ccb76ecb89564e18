"""Simulation-based calibration of the whole fit.

    python examples/calibration.py --replicates 2000

Each replicate draws a model and its coefficients from the prior, simulates a response and fits it.
If the code samples the right posterior, its class probabilities are calibrated, and the rank of a
true value among posterior draws is uniform. The prior is written out here, apart from the package.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats
from tqdm import tqdm

import aplm

ROWS, KNOT_PRIOR = 40, 0.4
INTERCEPT, SIGMA = 1.0, 3.0  # The posterior is invariant to both. A sigma of 1 would hide errors.
KNOTS = {"a": 5, "b": 4}
TERMS = ["a", "b", "z", "g"]
FORMULA = "y ~ s(a, knots=5) + s(b, knots=4) + z + g"
CLASSES = ["zero", "linear", "nonlinear"]
THINNED = 39  # So that there are 40 ranks.


@dataclass
class Truth:
    data: pd.DataFrame
    structure: dict[str, str]
    values: dict[str, float]  # Coefficients, sigma2, and each smooth at its first row.
    unexplained: float  # By least squares on every candidate column.


def candidate_columns(data: pd.DataFrame) -> dict[str, np.ndarray]:
    blocks = {"z": data[["z"]].to_numpy(), "g": np.column_stack([data.g == "q", data.g == "r"])}
    for name, count in KNOTS.items():
        x = data[name].to_numpy()
        knots = np.quantile(np.unique(x), np.arange(1, count + 1) / (count + 1))
        blocks[name] = np.column_stack([x, np.abs(x[:, None] - knots) ** 3])
    return {name: blocks[name] - blocks[name].mean(axis=0) for name in TERMS}


def draw_model(rng: np.random.Generator) -> tuple[dict[str, str], dict[str, list[int]]]:
    """Return each term's class and columns. The number of terms in the model is uniform."""
    chosen = rng.permutation(TERMS)[: rng.integers(len(TERMS) + 1)]
    structure, columns = dict.fromkeys(TERMS, "zero"), {name: [] for name in TERMS}
    for name in map(str, chosen):
        structure[name], columns[name] = "linear", [0, 1] if name == "g" else [0]
        if name in KNOTS and rng.random() < 0.5:
            geometric = (1 - KNOT_PRIOR) ** np.arange(KNOTS[name])
            count = 1 + rng.choice(KNOTS[name], p=geometric / geometric.sum())
            knots = (1 + rng.permutation(KNOTS[name])[:count]).tolist()
            structure[name], columns[name] = "nonlinear", [0] * rng.integers(2) + knots
    return structure, columns


def draw_truth(rng: np.random.Generator) -> Truth:
    shared = rng.normal(size=ROWS)
    a, b, z = (shared + 0.7 * rng.normal(size=ROWS) for _ in range(3))
    g = rng.permutation(np.resize(list("pqr"), ROWS))
    data = pd.DataFrame({"a": a, "b": np.exp(b / 2), "z": z, "g": g})
    blocks = candidate_columns(data)
    while True:  # Both structure and knots are drawn again if the model has no mass.
        structure, columns = draw_model(rng)
        design = np.hstack([blocks[name][:, columns[name]] for name in TERMS])
        size = design.shape[1]
        if size == 0 or (size <= ROWS - 2 and np.linalg.matrix_rank(design) == size):
            break
    zellner_g = 1 / rng.beta(0.25, (ROWS - size) / 2 - 0.75) - 1
    root = np.linalg.qr(design, mode="r")[:size]
    theta = SIGMA * np.sqrt(zellner_g) * np.linalg.solve(root, rng.normal(size=size))
    data["y"] = INTERCEPT + design @ theta + SIGMA * rng.normal(size=ROWS)

    ends = np.cumsum([len(columns[name]) for name in TERMS])
    own = dict(zip(TERMS, np.split(theta, ends[:-1]), strict=True))
    values = {name: blocks[name][0, columns[name]] @ own[name] for name in KNOTS}
    values |= {"z": own["z"].sum(), "g[T.q]": own["g"][:1].sum(), "sigma2": SIGMA**2}
    everything, y = np.hstack(list(blocks.values())), (data.y - data.y.mean()).to_numpy()
    residual = y - everything @ np.linalg.lstsq(everything, y, rcond=None)[0]
    return Truth(data, structure, values, residual @ residual / (y @ y))


def ranks(res, truth: Truth, absent: set[str], rng: np.random.Generator) -> dict[str, int]:
    """Rank each true value among thinned draws. Ties, which occur at zero, are broken at random."""
    found, table = {}, res.draws
    for name, value in truth.values.items():
        if name.partition("[")[0] in absent:
            continue
        draws = res.effect_draws(name, truth.data[name][:1]) if name in KNOTS else table[name]
        draws = draws.to_numpy().ravel()[:: len(draws) // THINNED][:THINNED]
        found[name] = (draws < value).sum() + rng.integers((draws == value).sum() + 1)
    return found


def default_fit(model, **options):
    return model.fit(draws=500, chains=2, n_jobs=1, progress=False, **options)


def study(
    replicates: int, method: str, seed: int = 0, fit: Callable = default_fit, progress: bool = False
) -> pd.Series:
    """Return a p-value for each check. Small ones show a fault."""
    rng = np.random.default_rng(seed)
    chances, outcomes, ranked = [], [], {"averaged": [], "fixed": []}
    for _ in tqdm(range(replicates), method, disable=not progress, mininterval=1):
        truth = draw_truth(rng)
        if truth.unexplained < 1e-9:  # Judged on the data alone, so the posterior is unaffected.
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", aplm.APLMWarning)
            model = aplm.aplm(FORMULA, truth.data)
            res = fit(model, rng=rng, method=method)
            fixed = fit(model, rng=rng, method=method, structure=truth.structure)
            zero = {name for name, kind in truth.structure.items() if kind == "zero"}
            ranked["averaged"].append(ranks(res.averaged, truth, set(), rng))
            ranked["fixed"].append(ranks(fixed, truth, zero, rng))
        chances.append(res.probabilities.to_numpy())
        outcomes.append([[truth.structure[name] == kind for kind in CLASSES] for name in TERMS])
    checks = calibration_checks(np.array(chances), np.array(outcomes))
    for source, rows in ranked.items():
        for name, column in pd.DataFrame(rows).items():
            counts = np.bincount(column.dropna().astype(int) // 5, minlength=8)
            checks[f"rank of {name}, {source}"] = stats.chisquare(counts).pvalue
    return pd.Series(checks, name=method)


def calibration_checks(chances: np.ndarray, outcomes: np.ndarray) -> dict[str, float]:
    """Compare outcomes with their probabilities, below and above one half. Replicates are
    independent, and terms within one are not, so the test is on each replicate's total."""
    checks = {}
    for k, kind in enumerate(CLASSES):
        p, error = chances[..., k], outcomes[..., k] - chances[..., k]
        for label, inside in (("< 0.5", p < 0.5), (">= 0.5", p >= 0.5)):
            totals = (error * inside).sum(axis=1)
            # Rare outcomes make the observed spread too small, so it is never taken below this.
            variance = max((totals**2).sum(), (p * (1 - p) * inside).sum())
            checks[f"P({kind}) {label}"] = 2 * stats.norm.sf(abs(totals.sum()) / np.sqrt(variance))
    return checks


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=2000)
    args = parser.parse_args()
    methods = enumerate(("fast", "paper"))
    table = pd.concat(
        [study(args.replicates, m, seed, progress=True) for seed, m in methods], axis=1
    )
    print("p-values, which are uniform if all is well:\n", table.round(3).to_string(), sep="")
    print(f"\nThe least of {table.size} is {table.min().min():.3g}.")


if __name__ == "__main__":
    main()
