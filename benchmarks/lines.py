"""One line of the benchmark's table."""

import math
from dataclasses import dataclass

COLUMNS = {"Row": 18, "Against": 22, "wemix": 17, "Other": 17, "Ratio": 7, "Target": 7}
COLUMNS |= {"Answers": 7, "Verdict": 7}


@dataclass(frozen=True)
class Line:
    against: str = ""
    ours: str = ""
    other: str = ""
    ratio: float = math.nan
    at_least: float | None = None
    at_most: float | None = None
    agrees: bool | None = None  # None: there are not two answers to compare
    not_run: str = ""

    @property
    def target(self) -> str:
        if self.at_least is not None:
            return f"≥ {self.at_least:g}"
        return "" if self.at_most is None else f"≤ {self.at_most:g}"

    @property
    def verdict(self) -> str:
        if self.not_run:
            return f"not run: {self.not_run}"
        if not self.target:
            return ""
        met = (self.at_least or 0) <= self.ratio <= (self.at_most or math.inf)
        return "met" if met else "MISSED"

    def text(self, row: str) -> str:
        ratio = "" if math.isnan(self.ratio) else _three_digits(self.ratio)
        answers = {True: "agree", False: "DIFFER", None: ""}[self.agrees]
        cells = [self.against, self.ours, self.other, ratio, self.target, answers, self.verdict]
        return _markdown([row, *cells])


def header() -> str:
    return f"{_markdown(list(COLUMNS))}\n{_markdown(['-' * width for width in COLUMNS.values()])}"


def seconds(value: float) -> str:
    return f"{_three_digits(value)} s" if value >= 1 else f"{_three_digits(value * 1e3)} ms"


def megabytes(value: float) -> str:
    return f"{_three_digits(value / 1e6)} MB"


def _three_digits(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"


def _markdown(cells: list[str]) -> str:
    padded = (cell.ljust(width) for cell, width in zip(cells, COLUMNS.values(), strict=True))
    return f"| {' | '.join(padded)} |"
