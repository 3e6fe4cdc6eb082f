"""Result files: written whole or not at all, and marked with their format version."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from simulations.columns import FORMAT_VERSION
from wemix import InputError


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """A temporary path, which takes the place of `path` only once it is complete and on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomically(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


def write_json(path: Path, content: dict[str, Any]) -> None:
    versioned = {"format_version": FORMAT_VERSION, **content}
    write_text(path, json.dumps(versioned, indent=1, ensure_ascii=False) + "\n")


def write_parquet(path: Path, table: pa.Table) -> None:
    """The same rows give the same bytes, however they were pieced together."""
    table = table.combine_chunks().replace_schema_metadata({"format_version": str(FORMAT_VERSION)})
    with atomically(path) as partial:
        pq.write_table(table, partial, compression="zstd")


def read_parquet(path: Path) -> pa.Table:
    try:
        table = pq.ParquetFile(path).read(use_threads=False)
    except (pa.ArrowInvalid, OSError) as error:
        raise InputError(f"{path} cannot be read ({error}). Delete it and run again.") from None
    found = (table.schema.metadata or {}).get(b"format_version", b"none").decode()
    if found != str(FORMAT_VERSION):
        raise InputError(f"{path} has format version {found}, not {FORMAT_VERSION}. Delete it.")
    return table
