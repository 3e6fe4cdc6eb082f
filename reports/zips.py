"""Zip plots (Morris, White and Crowther 2019): every interval, ranked by how nearly it misses."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from reports.panels import row_labels
from reports.results import NOMINAL
from reports.style import INK, SKY, VERMILION, wrap

MOST_LINES = 200  # evenly spaced ranks stand for the rest
_WIDTH, _HEIGHT = 0.46, 0.88  # half the width, and the height, of a tile


def draw_zips(rows: pd.DataFrame, factors: list[str], series: str) -> Figure:
    """A tile per scenario and series. They share one Axes, since dozens are slow to lay out."""
    columns = list(rows[series].unique())
    scenarios = rows.groupby("scenario", sort=False)
    size = (max(5, 2.2 + min(1.4 * len(columns), 9)), 1.1 + 0.85 * scenarios.ngroups)
    figure = Figure(size, layout="constrained")
    axes = figure.subplots()
    spans, labels = [], []
    for row, (_, scenario) in enumerate(scenarios):
        ends = np.abs(scenario[["lower", "upper"]].sub(scenario["truth"], axis=0).to_numpy())
        finite = ends[np.isfinite(ends)]
        spans.append((np.quantile(finite, 0.99) if len(finite) else 0) or 1.0)
        labels.append(wrap(row_labels(scenario.head(1), factors)[0], 26))
        for name, own in scenario.groupby(series, sort=False):
            _tile(axes, own, (columns.index(name), -row), spans[-1])
    middles = _HEIGHT / 2 - np.arange(len(spans))
    axes.set(xlim=(-0.5, len(columns) - 0.5), ylim=(0.94 - len(spans), 0.94))
    axes.set_xticks(range(len(columns)), [wrap(name, 16) for name in columns])
    axes.set_yticks(middles, labels)
    axes.set_ylabel(wrap(", ".join(factors), 40))
    axes.tick_params(labeltop=True, labelbottom=False, length=0)
    axes.grid(False)
    for middle, span in zip(middles, spans, strict=True):
        axes.text(len(columns) - 0.47, middle, f"±{span:.3g}", va="center", fontsize="small")
    figure.legend(
        [Line2D([], [], color=colour, linewidth=3) for colour in (SKY, VERMILION)],
        ["covers the truth", "misses it"],
        loc="outside lower center",
        ncols=2,
        frameon=False,
    )
    return figure


def ranked_intervals(rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The limits less the truth, and whether each covers it, with the misses last."""
    error, lower, upper = (
        (rows[name] - rows["truth"]).to_numpy() for name in ("estimate", "lower", "upper")
    )
    # The share of the interval's arm that it takes to reach the truth; above 1 is a miss.
    with np.errstate(all="ignore"):
        strain = np.abs(error) / np.where(error > 0, error - lower, upper - error)
    covers = (lower <= 0) & (upper >= 0)
    order = np.lexsort((strain, ~covers))
    return lower[order], upper[order], covers[order]


def _tile(axes: Axes, rows: pd.DataFrame, corner: tuple[int, int], span: float) -> None:
    x, y = corner
    lower, upper, covers = ranked_intervals(rows)
    count = min(len(covers), MOST_LINES)
    heights = (np.arange(count) + 0.5) / count
    shown = (heights * len(covers)).astype(int)
    left, right = (x + _WIDTH * np.clip(end[shown] / span, -1, 1) for end in (lower, upper))
    colours = [SKY if hit else VERMILION for hit in covers[shown]]
    width = float(np.clip(70 / count, 0.4, 1.5))
    axes.hlines(y + _HEIGHT * heights, left, right, colors=colours, lw=width, rasterized=True)
    axes.plot([x, x], [y, y + _HEIGHT], color=INK, linewidth=0.6)
    nominal = [y + _HEIGHT * NOMINAL] * 2
    axes.plot([x - _WIDTH, x + _WIDTH], nominal, color=INK, linewidth=0.6, linestyle="--")
    axes.text(x - _WIDTH, y, f"{covers.mean():.0%}", va="bottom", fontsize="small")
