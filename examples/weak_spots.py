"""How often a straight line is called nonlinear when the model's assumptions fail.

    python examples/weak_spots.py

Each data set has 200 rows and y = 2 x + error, where x is uniform on (0, 1).
"""

import warnings

import numpy as np
import pandas as pd

import aplm

ROWS, REPLICATES = 200, 300
ERRORS = {
    "Gaussian": lambda x, rng: rng.normal(size=ROWS),
    "t with 2 degrees of freedom": lambda x, rng: rng.standard_t(2, ROWS),
    "sd proportional to exp(4 x)": lambda x, rng: np.exp(4 * x - 3) * rng.normal(size=ROWS),
    "6 sd outlier at the largest x": lambda x, rng: rng.normal(size=ROWS) + 6 * (x == x.max()),
}


def one_data_set(error, rng: np.random.Generator) -> dict[str, bool]:
    x = rng.uniform(size=ROWS)
    model = aplm.APLM(2 * x + error(x, rng), x)
    kind = model.fit(rng=rng, tol=0.02).structure["x1"]
    low, high = model.fit(rng=rng, structure={"x1": "linear"}).conf_int().loc["x1"]
    return {"nonlinear": kind == "nonlinear", "zero": kind == "zero", "covered": low < 2 < high}


def main() -> None:
    warnings.simplefilter("ignore", aplm.APLMWarning)
    rng = np.random.default_rng(0)
    shares = {
        name: pd.DataFrame([one_data_set(error, rng) for _ in range(REPLICATES)]).mean()
        for name, error in ERRORS.items()
    }
    print(pd.DataFrame(shares).T.round(2).to_string())


if __name__ == "__main__":
    main()
