"""Join a study's batches, and write its estimates, its performance and its description."""

import platform
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from simulations.columns import CELL, PERFORMANCE_COLUMNS
from simulations.describe import describe
from simulations.measures import measure_cell
from simulations.plan import batch_paths, fingerprint, versions
from simulations.published import compare_published
from simulations.storage import read_parquet, write_json, write_parquet, write_text
from simulations.study.grid import Study
from simulations.study.reading import read_text
from wemix import InputError, tables

_MEASURED = ("truth", "estimate", "se", "lower", "upper", "p_value", "boundary", "failed")


def summarise_study(study: Study, results: Path) -> None:
    folder = results / study.name
    estimates = join_batches(study, batch_paths(study, results))
    table = performance(estimates, list(study.header.factors))
    write_parquet(folder / "estimates.parquet", estimates)
    # The CSV guards labels against spreadsheets; the Parquet copy keeps them as they were typed.
    write_parquet(folder / "performance.parquet", pa.Table.from_pandas(table, preserve_index=False))
    write_text(folder / "performance.csv", tables.to_csv(table))
    write_json(folder / "study.json", manifest(study, table))
    for estimator, used in table[table["measure"] == "bias"].groupby("estimator")["n_used"]:
        if not used.any():
            print(f"{study.name}: every fit of {estimator!r} failed. The report says why.")


def join_batches(study: Study, paths: Sequence[Path]) -> pa.Table:
    """In order of scenario and then replicate, whatever the batches were."""
    if not all(path.exists() for path in paths):
        raise InputError(f"{study.path} or the code changed during the run. Start the run again.")
    table = pa.concat_tables(map(read_parquet, paths))
    labels = pa.array([scenario.label for scenario in study.scenarios])
    scenario = pc.index_in(table["scenario"], labels).to_numpy()
    return table.take(np.lexsort((table["replicate"].to_numpy(), scenario)))


def performance(estimates: pa.Table, factors: list[str]) -> pd.DataFrame:
    keys = ["scenario", *factors, *CELL]
    frame = estimates.select([*keys, "kind"]).to_pandas(strings_to_categorical=True)
    columns = {name: estimates[name].to_numpy() for name in _MEASURED}
    cell = frame.groupby(["scenario", *CELL], sort=False, observed=True).ngroup().to_numpy()
    cells = np.split(np.argsort(cell, kind="stable"), np.cumsum(np.bincount(cell))[:-1])
    labels = frame.iloc[[rows[0] for rows in cells]].itertuples(index=False, name=None)
    records = []
    for rows, (*key, kind) in zip(cells, labels, strict=True):
        own = {name: values[rows] for name, values in columns.items()}
        failed = int(own["failed"].sum())
        for found in measure_cell(kind, own):
            records.append((*key, found.name, found.value, found.mcse, found.n_used, failed))
    return pd.DataFrame(records, columns=["scenario", *factors, *PERFORMANCE_COLUMNS])


def manifest(study: Study, table: pd.DataFrame) -> dict[str, Any]:
    """All that a report needs to know besides the tables."""
    tests = {name: test for each in study.scenarios for name, test in each.spec.tests.items()}
    return {
        "name": study.name,
        "title": study.header.title or study.name,
        "aim": study.header.aim or "",
        "size": study.size,
        "seed": study.header.seed,
        "replicates": study.replicates,
        "factors": list(study.header.factors),
        "tests": {name: "size" if test.equal is None else "power" for name, test in tests.items()},
        "description": describe(study),
        "published": compare_published(study, table),
        "fingerprint": fingerprint(study),
        "versions": {"Python": platform.python_version(), **versions()},
        "file": read_text(study.path),
    }
