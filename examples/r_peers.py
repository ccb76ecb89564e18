"""Calling R packages for comparison, where R already has them. Nothing is installed."""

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


def run_r(code: str, **frames: pd.DataFrame) -> np.ndarray:
    """Run code that sees the frames under their keywords, and return the numbers in `answer`."""
    with tempfile.TemporaryDirectory() as folder:
        lines = []
        for name, frame in frames.items():
            frame.to_csv(Path(folder, f"{name}.csv"), index=False)
            lines.append(f'{name} <- read.csv("{name}.csv")')
        lines += [code, 'writeLines(sprintf("%.17g", answer), "answer.txt")']
        Path(folder, "script.R").write_text("\n".join(lines))
        done = subprocess.run(["Rscript", "script.R"], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stderr[-500:])
        return np.loadtxt(Path(folder, "answer.txt"), ndmin=1)
