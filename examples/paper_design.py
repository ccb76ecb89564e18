"""The simulation design of the paper's section 5, shared by the study and the benchmark."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr

CURVES = (
    lambda x: 4 * x**2,
    lambda x: np.sin(2 * np.pi * x),
    lambda x: 3 * np.exp(-200 * (x - 0.2) ** 2) + 0.5 * np.exp(-50 * (x - 0.6) ** 2),
    lambda x: x,
    lambda x: 1.5 * x,
    lambda x: 2 * x,
)
SLOPES = (0.25, 0.5, 0.75)


@dataclass(frozen=True)
class Setting:
    """n rows, p smooth and p linear predictors, their correlation and the error variance."""

    n: int
    p: int
    rho: float
    sigma2: float = 1.0

    @property
    def smooth(self) -> list[str]:
        return [f"x{j + 1}" for j in range(self.p)]

    @property
    def linear(self) -> list[str]:
        return [f"z{k + 1}" for k in range(self.p)]

    @property
    def formula(self) -> str:
        return "y ~ " + " + ".join([*(f"s({x})" for x in self.smooth), *self.linear])

    @property
    def truth(self) -> np.ndarray:
        """Each term's class, in the formula's order."""
        smooth = ["nonlinear"] * 3 + ["linear"] * 3 + ["zero"] * (self.p - 6)
        return np.array(smooth + ["linear"] * 3 + ["zero"] * (self.p - 3))

    def simulate(self, rng: np.random.Generator, rows: int | None = None) -> pd.DataFrame:
        """Z has unit variances and correlation rho. X is the normal CDF of another such matrix."""
        n, columns = rows or self.n, {}
        for names, transform in ((self.smooth, ndtr), (self.linear, np.asarray)):
            shared = np.sqrt(self.rho) * rng.normal(size=n)
            for name in names:
                columns[name] = transform(shared + np.sqrt(1 - self.rho) * rng.normal(size=n))
        mean = 1 + sum(f(columns[x]) for f, x in zip(CURVES, self.smooth, strict=False))
        mean += sum(b * columns[z] for b, z in zip(SLOPES, self.linear, strict=False))
        columns["y"] = mean + np.sqrt(self.sigma2) * rng.normal(size=n)
        return pd.DataFrame(columns, copy=False)
