"""Check the fitter against R and against published figures. A disagreement fails the workflow."""

import importlib.util
import os
import shutil
import sys
from pathlib import Path

VALIDATION_RESULTS = Path(config.get("results", "results"))
VALIDATION_CODE = [
    path
    for folder in (Path(str(workflow.current_basedir)), Path(importlib.util.find_spec("wemix").origin).parent)
    for path in sorted(folder.rglob("*"))
    if path.suffix in (".py", ".R", ".json", ".csv")
]


rule validation:
    input:
        VALIDATION_CODE,
    output:
        VALIDATION_RESULTS / "validation.csv",
        VALIDATION_RESULTS / "validation_versions.json",
    log:
        VALIDATION_RESULTS / "logs" / "validation.log",
    params:
        python=sys.executable,
        results=str(VALIDATION_RESULTS),
        # What decides between live, recorded and not run. A change in it reruns the checks.
        peers=(
            shutil.which("R") is not None,
            importlib.util.find_spec("rpy2") is not None,
            os.environ.get("R_LIBS", ""),
            os.environ.get("WEMIX_DATA", ""),
        ),
    shell:
        "{params.python:q} -m validation run --results {params.results:q} > {log:q} 2>&1"


# A rule of its own, because Snakemake deletes the output of a job that fails.
rule validation_passed:
    input:
        VALIDATION_RESULTS / "validation.csv",
    output:
        touch(VALIDATION_RESULTS / "validation.ok"),
    localrule: True
    params:
        python=sys.executable,
        results=str(VALIDATION_RESULTS),
        require_r=os.environ.get("WEMIX_REQUIRE_R", ""),
    shell:
        "{params.python:q} -m validation verdict --results {params.results:q}"
