"""The exact posterior by brute force, written from the paper with no code of the package."""

import itertools
from dataclasses import dataclass
from math import comb

import numpy as np
from scipy.special import betaln, logsumexp


@dataclass
class Candidate:
    """A term: its linear columns (n, k), and for a smooth the number of knots."""

    columns: np.ndarray
    knots: int = 0
    keep: bool = False
    p: float = 0.4

    def options(self):
        """Yield (class, mask, prior factor, columns)."""
        x = np.asarray(self.columns, float).reshape(len(self.columns), -1)
        if not self.keep:
            yield 0, 0, 1.0, x[:, :0]
        yield 1, 1, 0.5 if self.knots else 1.0, x
        levels = np.arange(1, self.knots + 1) / (self.knots + 1)
        basis = np.hstack([x, np.abs(x[:, :1] - np.quantile(np.unique(x), levels)) ** 3])
        for mask in range(2, 2 ** (self.knots + 1)):
            k = (mask >> 1).bit_count()
            count = (1 - self.p) ** (k - 1) * self.p / (1 - (1 - self.p) ** self.knots)
            used = [m for m in range(self.knots + 1) if mask >> m & 1]
            yield 2, mask, 0.5 * 0.5 * count / comb(self.knots, k), basis[:, used]


def log_bayes_factor(n, size, unexplained):
    b = (n - size) / 2 - 0.75
    return betaln(size / 2 + 0.25, b) - betaln(0.25, b) - b * np.log(unexplained)


@dataclass
class Exact:
    classes: np.ndarray  # (models, terms)
    masks: np.ndarray
    probability: np.ndarray
    fitted: np.ndarray  # (models, n): each model's least-squares fit, without the mean.
    size: np.ndarray
    unexplained: np.ndarray

    def class_probabilities(self):
        return np.einsum("m,mtk->tk", self.probability, np.eye(3)[self.classes])

    def bit_probabilities(self, bits):
        return np.einsum(
            "m,mtk->tk", self.probability, self.masks[..., None] >> np.arange(bits) & 1
        )


def enumerate_models(y, terms, weights=None):
    n = len(y)
    weights = np.ones(n) if weights is None else np.asarray(weights)
    root = np.sqrt(weights)

    def centred(columns):
        return (columns - weights @ columns / weights.sum()) * root[:, None]

    target = centred(np.asarray(y)[:, None])[:, 0]
    optional = np.array([not term.keep for term in terms])
    rows = []
    for model in itertools.product(*(list(term.options()) for term in terms)):
        classes, masks, priors, columns = zip(*model, strict=True)
        design = centred(np.hstack(columns))
        size = design.shape[1]
        design = design / np.linalg.norm(design, axis=0)
        coefficients, _, rank, _ = np.linalg.lstsq(design, target, rcond=1e-9)
        if size <= n - 2 and rank == size:
            fitted = design @ coefficients
            unexplained = ((target - fitted) ** 2).sum() / (target @ target)
            k = (np.array(classes)[optional] > 0).sum()
            score = betaln(k + 1, optional.sum() - k + 1) + np.log(priors).sum()
            score += log_bayes_factor(n, size, unexplained)
            rows.append((classes, masks, score, fitted / root, size, unexplained))
    classes, masks, score, *rest = map(np.array, zip(*rows, strict=True))
    return Exact(classes, masks, np.exp(score - logsumexp(score)), *rest)
