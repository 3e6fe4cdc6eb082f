"""One replicate: a population, a sample from it, and every estimator fitted to that sample."""

import hashlib
import json
import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator

from simulations.estimates import REFUSED, Outcome, estimate, failure, fit_values
from simulations.estimators import by_plain_name, fit_census
from simulations.generating import generate
from simulations.population import Population
from simulations.sampling import Frame, Sample, build_frames, draw_sample
from simulations.study.grid import Scenario, Study, blaming
from simulations.study.population_spec import Generated, is_fixed
from simulations.study.scenario_spec import ScenarioSpec, kind_of
from simulations.tabled import load_population
from wemix.errors import InputError, unknown

Row = tuple[Any, ...]  # in the order of columns.ESTIMATE_COLUMNS


@dataclass(frozen=True)
class Universe:
    """A population, ready to be sampled, with the true value of each estimand."""

    population: Population
    frames: tuple[Frame, ...]
    truth: dict[str, float]
    trouble: str = ""  # why there is no truth


@dataclass(frozen=True)
class Replicate:
    sample: Sample
    rows: list[Row]


@dataclass(frozen=True)
class Simulator:
    """Runs any replicate of one scenario, in any order, to the same result."""

    study: Study
    scenario: Scenario

    def run(self, replicate: int) -> Replicate:
        spec = self.scenario.spec
        universe = self.universe(replicate)
        sample = draw_sample(universe.population, universe.frames, self.stream("sample", replicate))
        seed = int(self.stream("estimators", replicate).integers(2**32))
        rows = []
        for name, estimator in spec.estimators.items():
            for variance, parameter, outcome in estimate(
                spec, estimator, sample, universe.truth, seed
            ):
                if universe.trouble:
                    outcome = outcome._replace(failed=True, message=universe.trouble)
                rows.append((replicate, name, variance, *_row(spec, universe, parameter, outcome)))
        return Replicate(sample, rows)

    def stream(self, purpose: str, replicate: int | None) -> Generator:
        """Seeded by names, not positions, so cutting or reordering the grid changes no draw.

        A fixed population has no replicate, and is shared by all scenarios that describe it alike.
        """
        place = None if replicate is None else [sorted(self.scenario.factors.items()), replicate]
        key = json.dumps([self.study.header.seed, self.study.name, place, purpose])
        return np.random.default_rng(int.from_bytes(hashlib.sha256(key.encode()).digest()))

    def universe(self, replicate: int) -> Universe:
        return self._fixed if is_fixed(self.scenario.spec.population) else self._build(replicate)

    @cached_property
    def _fixed(self) -> Universe:
        universe = self._build(None)
        if universe.trouble:
            raise InputError(f"truth: {universe.trouble}")
        return universe

    def _build(self, replicate: int | None) -> Universe:
        spec, rng = self.scenario.spec, self.stream("population", replicate)
        with blaming("population"):
            if isinstance(spec.population, Generated):
                population = generate(spec.population, rng)
            else:
                population = load_population(spec.population, self.study.locate, rng)
        frames = build_frames(population, spec.sampling, self.stream("frames", replicate))
        return Universe(population, frames, *_truth(spec, population))


def _truth(spec: ScenarioSpec, population: Population) -> tuple[dict[str, float], str]:
    known = spec.truth if isinstance(spec.truth, dict) else population.generating
    if spec.truth == "census":
        known, trouble = _census_values(spec, population)
        if trouble:
            return dict.fromkeys(spec.estimands, math.nan), trouble
    values = dict(zip(spec.estimands, by_plain_name(known, spec, spec.estimands), strict=True))
    for name, value in values.items():
        if value is None:
            raise InputError(f"estimands: No true value. {unknown('parameter', name, known)}")
    return {name: float(value) for name, value in values.items()}, ""


def _census_values(spec: ScenarioSpec, population: Population) -> tuple[dict[str, float], str]:
    try:
        with warnings.catch_warnings(action="ignore"):
            fit = fit_census(spec, population)
            values = {name: value.estimate for name, value in fit_values(fit).items()}
    except Exception as error:
        message = failure(error).message
        lead = REFUSED if message.startswith(REFUSED) else ""
        return {}, f"{lead}The census fit failed. {message.removeprefix(lead)}"
    return values, "" if fit.converged else "The census fit did not converge."


def _row(spec: ScenarioSpec, universe: Universe, parameter: str, outcome: Outcome) -> Row:
    kind = "test" if parameter in spec.tests else kind_of(parameter)
    truth = universe.truth.get(parameter, math.nan)
    return parameter, kind, truth, *outcome.value, outcome.boundary, outcome.failed, outcome.message
