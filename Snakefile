"""Simulate, cross-check the fitter against R, and report. See docs/studies.md.

snakemake --cores 8
snakemake --cores 8 --config size=paper studies=coverage
"""

import os
import sys
from pathlib import Path

from snakemake.utils import min_version

min_version("9.0")

HOME = Path(workflow.basedir)
PYTHON = sys.executable
# Jobs import the stages from here, whichever folder they run in.
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(HOME), os.environ.get("PYTHONPATH")]))
# Otherwise glibc hands each fit's memory back, and a tenth of a job goes on asking for it again.
os.environ.setdefault("MALLOC_TOP_PAD_", str(64 << 20))


configfile: HOME / "config/config.yaml"


include: "simulations/rules.smk"
include: "validation/rules.smk"
include: "reports/rules.smk"


rule all:
    default_target: True
    input:
        RESULTS / "report.html",
        RESULTS / "validation.ok",
        rules.simulations.input,
