"""Calling R packages for comparison, where R already has them. Nothing is installed."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd


def available(package: str) -> bool:
    command = ["Rscript", "-e", f"library({package})"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def run_r(code: str, one_thread: bool = False, **frames: pd.DataFrame) -> np.ndarray:
    """Run code that sees the frames under their keywords, and return the numbers in `answer`."""
    with tempfile.TemporaryDirectory() as folder:
        lines = []
        for name, frame in frames.items():
            frame.to_csv(Path(folder, f"{name}.csv"), index=False)
            lines.append(f'{name} <- read.csv("{name}.csv")')
        lines += [code, 'writeLines(sprintf("%.17g", answer), "answer.txt")']
        Path(folder, "script.R").write_text("\n".join(lines))
        # Idle BLAS threads spin, which would count against a peer's CPU time.
        limits = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"} if one_thread else {}
        command, environment = ["Rscript", "script.R"], os.environ | limits
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stderr[-500:])
        return np.loadtxt(Path(folder, "answer.txt"), ndmin=1)
