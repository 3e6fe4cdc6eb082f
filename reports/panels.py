"""Draw one measure: a panel per parameter, with Monte Carlo intervals and a reference line."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

from reports.style import INK, looks, wrap

MOST_PARAMETERS = 6
MOST_ROWS = 18
MOST_CURVE_ROWS = 5


@dataclass(frozen=True)
class Scale:
    label: str
    reference: float | None = 0.0
    percent: bool = False
    limits: tuple[float, float] = (-np.inf, np.inf)  # of what the measure can be
    guides: tuple[float, ...] = ()


def draw(
    rows: pd.DataFrame, factors: list[str], series: str, scale: Scale, among: Iterable[str] = ()
) -> Iterator[Figure]:
    """Curves over a numeric factor if there is one, else dots; in pages if the grid is large.

    `among` lists all of a study's series, so that each keeps its look in figures that lack some.
    """
    present = set(rows[series])
    styles = {
        name: look for name, look in looks([*among, *rows[series]]).items() if name in present
    }
    rows = rows[np.isfinite(rows["value"])]
    reach = 1.96 * rows["mcse"].fillna(0)
    rows = rows.assign(
        lower=(rows["value"] - reach).clip(*scale.limits),
        upper=(rows["value"] + reach).clip(*scale.limits),
    )
    along = _numeric_factor(rows, factors)
    others = [name for name in factors if name != along]
    labels = pd.Series(row_labels(rows, others), index=rows.index, dtype=object)
    for own_labels, parameters in itertools.product(
        pages(labels, MOST_CURVE_ROWS if along else MOST_ROWS),
        pages(rows["parameter"], MOST_PARAMETERS),
    ):
        page = rows[labels.isin(own_labels) & rows["parameter"].isin(parameters)]
        if page.empty:
            continue
        layout = _Page(page, labels[page.index], others, series, styles, scale)
        figure = layout.curves(along) if along else layout.dots()
        handles = [Line2D([], [], color=c, marker=m, linestyle="") for c, m in styles.values()]
        figure.legend(
            handles,
            [wrap(name, 24) for name in styles],
            loc="outside upper center",
            ncols=min(len(styles), 6),
            frameon=False,
            handletextpad=0.1,
            columnspacing=1.0,
        )
        yield figure


def row_labels(rows: pd.DataFrame, factors: list[str]) -> list[str]:
    return [", ".join(levels) for levels in rows[factors].to_numpy()]


def pages(labels: pd.Series, most: int) -> list[list[str]]:
    """The distinct labels, in pages of nearly equal length."""
    distinct = np.array(labels.unique(), dtype=object)
    return [list(page) for page in np.array_split(distinct, max(1, -(-len(distinct) // most)))]


def _numeric_factor(rows: pd.DataFrame, factors: list[str]) -> str | None:
    for name in reversed(factors):
        levels = pd.to_numeric(pd.Series(rows[name].unique()), errors="coerce")
        if len(levels) >= 3 and np.isfinite(levels).all() and levels.is_unique:
            return name
    return None


@dataclass(frozen=True)
class _Page:
    rows: pd.DataFrame
    labels: pd.Series
    factors: list[str]
    series: str
    styles: dict[str, tuple[str, str]]
    scale: Scale

    def dots(self) -> Figure:
        """Scenarios down the side, and the series side by side within each."""
        row, labels = pd.factorize(self.labels)
        y = pd.Series(row, index=self.rows.index) + 0.8 * self._dodge()
        height = len(labels) * max(0.3, (0.1 if len(labels) > 4 else 0.15) * len(self.styles))
        figure, axes = self._figure(1, height + 1.2, sharey=True)
        for panel, own in self._by_parameter(axes[0], self.rows):
            for stripe in range(0, len(labels), 2):
                panel.axhspan(stripe - 0.5, stripe + 0.5, color="#F4F4F4", linewidth=0, zorder=0)
            panel.hlines(y[own.index], own["lower"], own["upper"], colors=self._colours(own))
            self._points(panel, own["value"], y[own.index], own)
            self._format(panel, panel.xaxis)
            panel.grid(False, axis="y")
        axes[0, 0].set_yticks(range(len(labels)), [wrap(label, 26) for label in labels])
        axes[0, 0].set(ylim=(len(labels) - 0.5, -0.5), ylabel=wrap(", ".join(self.factors), 40))
        figure.supxlabel(self.scale.label, fontsize="medium")
        return figure

    def curves(self, along: str) -> Figure:
        """A row of panels for each combination of the other factors."""
        value = self.rows[along].astype(float)
        levels = np.unique(value)
        logarithmic = levels[0] > 0 and levels[-1] / levels[0] > 4
        ticks = np.log(levels) if logarithmic else levels
        gap = np.diff(ticks).min() if len(ticks) > 1 else 1
        x = (np.log(value) if logarithmic else value) + 0.3 * gap * self._dodge()
        groups = self.rows.groupby(self.labels, sort=False)
        figure, axes = self._figure(groups.ngroups, 1.6 * groups.ngroups + 1, sharey="col")
        for panels, (label, rows) in zip(axes, groups, strict=True):
            for panel, own in self._by_parameter(panels, rows):
                for name, curve in own.groupby(self.series, sort=False):
                    order = x[curve.index].sort_values()
                    colour = self.styles[name][0]
                    panel.plot(order, curve["value"][order.index], color=colour, linewidth=0.9)
                panel.vlines(x[own.index], own["lower"], own["upper"], colors=self._colours(own))
                self._points(panel, x[own.index], own["value"], own)
                self._format(panel, panel.yaxis)
                panel.set_xticks(ticks, [f"{level:g}" for level in levels])
                panel.grid(False, axis="x")
            if label:
                panels[0].set_ylabel(wrap(f"{', '.join(self.factors)}: {label}", 22))
        figure.supxlabel(along, fontsize="medium")
        figure.supylabel(self.scale.label, fontsize="medium")
        return figure

    def _figure(self, rows: int, height: float, sharey: bool | str) -> tuple[Figure, np.ndarray]:
        parameters = self.rows["parameter"].unique()
        figure = Figure((max(6, 1.3 + min(2.0 * len(parameters), 9)), height), layout="constrained")
        axes = figure.subplots(rows, len(parameters), sharex="col", sharey=sharey, squeeze=False)  # type: ignore[call-overload]
        for panel, parameter in zip(axes[0], parameters, strict=True):
            panel.set_title(wrap(parameter, {5: 22, 6: 18}.get(len(parameters), 25)))
        return figure, axes

    def _by_parameter(
        self, panels: np.ndarray, rows: pd.DataFrame
    ) -> Iterator[tuple[Axes, pd.DataFrame]]:
        for panel, parameter in zip(panels, self.rows["parameter"].unique(), strict=True):
            if len(own := rows[rows["parameter"] == parameter]):
                yield panel, own

    def _dodge(self) -> pd.Series:
        """Each series' offset, between −0.5 and 0.5."""
        count = len(self.styles)
        offsets = {name: (i + 0.5) / count - 0.5 for i, name in enumerate(self.styles)}
        return self.rows[self.series].map(offsets).astype(float)

    def _colours(self, rows: pd.DataFrame) -> list[str]:
        return [self.styles[name][0] for name in rows[self.series]]

    def _points(self, panel: Axes, x: pd.Series, y: pd.Series, rows: pd.DataFrame) -> None:
        names = rows[self.series].to_numpy()
        sns.scatterplot(
            x=x.to_numpy(),
            y=y.to_numpy(),
            hue=names,
            style=names,
            palette={name: colour for name, (colour, _) in self.styles.items()},
            markers={name: marker for name, (_, marker) in self.styles.items()},
            s=22,
            linewidth=0,
            zorder=3,
            legend=False,
            ax=panel,
        )

    def _format(self, panel: Axes, axis: Axis) -> None:
        line = panel.axvline if axis is panel.xaxis else panel.axhline
        if self.scale.reference is not None:
            line(self.scale.reference, color=INK, linewidth=0.9, linestyle="--", zorder=2)
        for guide in self.scale.guides:
            line(guide, color=INK, linewidth=0.8, linestyle=":", zorder=2)
        narrow = axis is panel.xaxis and self.rows["parameter"].nunique() > 3
        axis.set_major_locator(MaxNLocator(3 if narrow else 5, steps=[1, 2, 2.5, 5, 10]))
        if self.scale.percent:
            axis.set_major_formatter(_Percent(1))


class _Percent(PercentFormatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.fix_minus(f"{round(100 * x, 6):zg}%")
