"""Run Snakemake on a private copy of the project, the fitter included."""

import shutil
import subprocess
import sys
from pathlib import Path

import wemix

ROOT = Path(__file__).parents[2]
SNAKEMAKE = [sys.executable, "-m", "snakemake"]


def copy_workflow(folder):
    for name in ("config", "profiles", "simulations", "validation", "reports"):
        shutil.copytree(ROOT / name, folder / name)
    shutil.copytree(Path(wemix.__file__).parent, folder / "wemix")
    shutil.copy(ROOT / "Snakefile", folder)
    return folder


def snakemake(folder, *arguments, succeeds=True):
    run = subprocess.run([*SNAKEMAKE, *arguments], cwd=folder, capture_output=True, text=True)
    assert (run.returncode == 0) == succeeds, run.stdout + run.stderr
    return run.stdout + run.stderr
