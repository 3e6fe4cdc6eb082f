"""A batch: one job's run of consecutive replicates, through every scenario of a study."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path

import pyarrow as pa

from simulations.columns import ESTIMATE_COLUMNS
from simulations.plan import batch_range, fingerprint
from simulations.replicates import Row, Simulator
from simulations.storage import write_json, write_parquet
from simulations.study.grid import Scenario, Study, blaming
from wemix import InputError, mix  # noqa: F401  (loaded now, so as not to be timed as fitting)

PROGRESS_SECONDS = 30


def run_batch(study: Study, output: Path, timing: Path) -> None:
    """Write the batch that `output` names. The time taken goes apart, since it never repeats."""
    if output.parent.name != fingerprint(study) or (span := batch_range(output)) is None:
        raise InputError(f"{study.path} or the code changed during the run. Start the run again.")
    replicates = range(span[0], span[1] + 1)
    title = f"{study.name}, replicates {span[0]} to {span[1]}"
    wall, cpu = time.perf_counter(), time.process_time()
    table = simulate(study, replicates, _progress(title, len(replicates) * len(study.scenarios)))
    seconds = {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - cpu}
    write_json(timing, seconds)
    write_parquet(output, table)


def simulate(study: Study, replicates: range, tick: Callable[[], None] = lambda: None) -> pa.Table:
    tables = []
    for scenario in study.scenarios:
        simulator, rows = Simulator(study, scenario), []
        for replicate in replicates:
            with blaming(study.path, f" (scenario {scenario.label}, replicate {replicate})"):
                rows += simulator.run(replicate).rows
            tick()
        tables.append(estimates_table(scenario, rows))
    return pa.concat_tables(tables)


def estimates_table(scenario: Scenario, rows: Sequence[Row]) -> pa.Table:
    labels = {"scenario": scenario.label, **scenario.factors}
    columns = {name: pa.repeat(label, len(rows)) for name, label in labels.items()}
    for (name, kind), values in zip(ESTIMATE_COLUMNS.items(), zip(*rows, strict=True), strict=True):
        columns[name] = pa.array(values, pa.type_for_alias(kind))
    return pa.table(columns)


def _progress(title: str, total: int) -> Callable[[], None]:
    """Plain lines, because many jobs share one terminal or log."""
    start = shown = time.monotonic()
    done = 0

    def tick() -> None:
        nonlocal done, shown
        done += 1
        if (now := time.monotonic()) - shown >= PROGRESS_SECONDS:
            shown, left = now, (now - start) * (total - done) / done
            print(f"{title}: {done / total:.0%} done, about {left:.0f} s left", flush=True)

    return tick
