"""The paper's simulation study: misclassification, coverage of 95% intervals, and efficiency.

    python examples/simulation_study.py --quick
    python examples/simulation_study.py --paper path/to/paper_tables_1_to_3.csv

The full run fits 100 data sets in each of 18 settings.
"""

import argparse
import itertools
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
from paper_design import CURVES, SLOPES, Setting
from tqdm import tqdm

import aplm

KEYS = ["p", "rho", "n"]
GRID = np.linspace(0.05, 0.95, 19)
NEW_ROWS = 100


def seeded(setting: Setting, replicate: int) -> np.random.Generator:
    return np.random.default_rng([setting.n, setting.p, round(100 * setting.rho), replicate])


def covers(table: pd.DataFrame, truth) -> np.ndarray:
    return np.asarray((table["lower"] <= truth) & (truth <= table["upper"]))


def coverage(res, setting: Setting, data: pd.DataFrame, new: pd.DataFrame, zero) -> dict:
    """Count a term in `zero` as an interval of width 0 at 0: it misses any real effect."""
    tidy = res.tidy()
    slopes = zip(setting.linear, SLOPES, strict=False)
    coefficients = [z not in zero and covers(tidy.loc[z], slope) for z, slope in slopes]
    curves = []
    for x, f in zip(setting.smooth, CURVES, strict=False):
        at = GRID[(data[x].min() < GRID) & (data[x].max() > GRID)]
        truth = f(at) - f(data[x]).mean()
        curves.append(0.0 if x in zero else covers(res.effect(x, at), truth).mean())
    frame = res.get_prediction(new).summary_frame()
    responses = new.y.between(frame.obs_ci_lower, frame.obs_ci_upper)
    return {"coef": np.mean(coefficients), "curve": np.mean(curves), "new": responses.mean()}


def one_replicate(job: tuple) -> dict:
    setting, replicate, options = job
    warnings.simplefilter("ignore", aplm.APLMWarning)
    rng = seeded(setting, replicate)
    data, new = setting.simulate(rng), setting.simulate(rng, NEW_ROWS)
    res = aplm.aplm(setting.formula, data).fit(rng=rng, n_jobs=1, progress=False, **options)
    wrong = res.structure.to_numpy() != setting.truth
    zero = set(res.structure.index[res.structure == "zero"])
    row = {"mr_x": wrong[: setting.p].mean(), "mr_z": wrong[setting.p :].mean()}
    row |= {"mr_total": wrong.mean(), "converged": res.converged}
    for name, fit, absent in (("sel", res, zero), ("avg", res.averaged, set())):
        row |= {f"{name}_{k}": v for k, v in coverage(fit, setting, data, new, absent).items()}
    return {key: getattr(setting, key) for key in KEYS} | row


def multivariate_ess(chain: np.ndarray) -> float:
    """Vats, Flegal and Jones's estimate, by batch means, over the columns that vary."""
    size = int(np.sqrt(len(chain)))
    batches = chain[: len(chain) // size * size].reshape(-1, size, chain.shape[1]).mean(axis=1)
    moving = (chain != np.median(chain, axis=0)).mean(axis=0) >= 0.01
    plain = np.linalg.slogdet(np.atleast_2d(np.cov(chain[:, moving].T)))[1]
    long_run = np.linalg.slogdet(size * np.atleast_2d(np.cov(batches[:, moving].T)))[1]
    return len(chain) * np.exp((plain - long_run) / moving.sum())


def one_timing(job: tuple) -> dict:
    """The paper's measure: 10,000 sweeps of one chain after 1,000. The time is the whole fit's."""
    setting, replicate, method = job
    warnings.simplefilter("ignore", aplm.APLMWarning)
    model = aplm.aplm(setting.formula, setting.simulate(seeded(setting, replicate)))
    model.fit(rng=0, method=method, draws=4, warmup=0, chains=1)  # Loads the compiled code.
    start = time.process_time()
    res = model.fit(rng=replicate, method=method, draws=10_000, warmup=1000, chains=1)
    seconds = time.process_time() - start
    classes = np.minimum(res._fit.visited[0], 2)  # The chain of gamma has no public table.
    row = {"method": method, "mess_per_second": multivariate_ess(classes) / seconds}
    return {key: getattr(setting, key) for key in KEYS} | row


def run(pool: ProcessPoolExecutor, function, jobs: list, label: str) -> pd.DataFrame:
    return pd.DataFrame(tqdm(pool.map(function, jobs), label, len(jobs), mininterval=1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="4 data sets in 2 settings")
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--method", choices=["fast", "paper"], default="fast")
    parser.add_argument("--tol", type=float, default=0.02)
    parser.add_argument("--paper", help="a CSV of the paper's rates, to set beside ours")
    args = parser.parse_args()

    grid = itertools.product((10, 25, 50), (0.5, 0.95), (100, 200, 500))
    settings = [Setting(n, p, rho) for p, rho, n in grid][: 2 if args.quick else None]
    replicates, timings = (4, 1) if args.quick else (args.replicates, 15)
    options = {"method": args.method, "tol": args.tol}
    noisy = [Setting(s.n, s.p, s.rho, s.n / (50 if s.rho == 0.5 else 100)) for s in settings]
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # The workers already fill the cores.
    with ProcessPoolExecutor(args.workers, mp_context=get_context("spawn")) as pool:
        jobs = list(itertools.product(settings, range(replicates), [options]))
        fits = run(pool, one_replicate, jobs, "Data sets").groupby(KEYS)
        table = fits.mean().assign(se_total=fits.mr_total.sem())
        if args.paper:
            paper = pd.read_csv(args.paper).query("method == 'MSBS'").set_index(KEYS)
            table["paper_total"] = paper.mr_total
        print(table.round(3).to_string(), "\n\nMean over settings:")
        print(table.mean().round(4).to_string(), flush=True)
        small = [setting for setting in noisy if setting.p < 50]
        jobs = list(itertools.product(small, range(timings), ["paper", "fast"]))
        speeds = run(pool, one_timing, jobs, "Timings")
    print("\nMedian multivariate effective sample size per second:")
    print(speeds.pivot_table("mess_per_second", KEYS, "method", "median").round(-2).to_string())


if __name__ == "__main__":
    main()
