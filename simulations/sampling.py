"""Draw a multistage sample, and derive its weights from the true inclusion probabilities."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.random import Generator

from simulations.expressions import evaluate, evaluate_numbers
from simulations.population import Population, logistic, standardise
from simulations.schemes import SCHEMES, Draw
from simulations.study.fields import load_function
from simulations.study.grid import blaming
from simulations.study.sampling_spec import Response, SizeMeasure, Stage, Strata
from wemix import InputError

Sample = dict[str, np.ndarray]


@dataclass(frozen=True)
class Frame:
    """What the sampler knows of one level before any draw. Arrays run over all its members."""

    stage: Stage
    stratum: np.ndarray
    strata: int
    size: np.ndarray
    n: np.ndarray | None  # per parent, when an expression gives it
    response: np.ndarray | None


def build_frames(
    population: Population, stages: Mapping[str, Stage], rng: Generator
) -> tuple[Frame, ...]:
    """Strata, sizes and response propensities. They belong to the population, not to a draw."""
    taken = {name for level in population.levels for name in level.columns}
    frames = []
    for depth, level in enumerate(population.level_names):
        with blaming(f"sampling.{level}"):
            for name in sorted(taken & set(design_columns(level))):
                raise InputError(f"The sample needs the column name {name!r}. Rename yours.")
            frames.append(_frame(population, depth, stages[level], rng))
    return tuple(frames)


def design_columns(level: str) -> tuple[str, str, str]:
    """The conditional weight, the stratum, and the sampling fraction within that stratum."""
    return f"w_{level}", f"stratum_{level}", f"fraction_{level}"


def _frame(population: Population, depth: int, stage: Stage, rng: Generator) -> Frame:
    members = population.count(depth)
    stratum, strata = np.zeros(members, dtype=int), 1
    if stage.strata:
        stratum, strata = _stratify(population, depth, stage.strata, rng)
    for amount in (stage.n, stage.fraction):
        if isinstance(amount, list) and len(amount) != strata:
            raise InputError(f"There are {strata} strata, but {len(amount)} sample sizes.")
    n = evaluate_numbers(stage.n, population, depth - 1) if isinstance(stage.n, str) else None
    if n is not None and ((n <= 0).any() or (stage.fixed_size and (n % 1).any())):
        raise InputError(f"n: {stage.n!r} must be above 0, and whole for a fixed-size scheme.")
    size = _size(population, depth, stage.size) if stage.size else np.ones(members)
    response = _propensity(population, depth, stage.response) if stage.response else None
    return Frame(stage, stratum, strata, size, n, response)


def _stratify(
    population: Population, depth: int, spec: Strata, rng: Generator
) -> tuple[np.ndarray, int]:
    if spec.number is None:
        stratum, labels = pd.factorize(evaluate(spec.by, population, depth), sort=True)
        if (stratum < 0).any():
            raise InputError(f"strata: {spec.by!r} is missing {np.sum(stratum < 0)} times.")
        return stratum, len(labels)
    values = evaluate_numbers(spec.by, population, depth)
    if spec.strength < 1:
        noise = np.sqrt(1 - spec.strength**2) * rng.standard_normal(len(values))
        values = values.mean() + values.std() * (spec.strength * standardise(values) + noise)
    cuts = spec.cuts or np.quantile(values, np.arange(1, spec.number) / spec.number)
    return np.searchsorted(cuts, values, side="left"), spec.number


def _size(population: Population, depth: int, spec: SizeMeasure) -> np.ndarray:
    values = evaluate_numbers(spec.by, population, depth)
    if spec.form == "power" and (values <= 0).any():
        raise InputError(f"size: {spec.by!r} must be above 0 for the power form.")
    with np.errstate(over="ignore"):
        if spec.form == "power":
            size = values**spec.strength
        else:
            curve = logistic if spec.form == "logistic" else np.exp
            size = curve(spec.strength * standardise(values))
    if not (np.isfinite(size) & (size > 0)).all():
        raise InputError(f"size: a strength of {spec.strength:g} leaves some members no chance.")
    return size


def _propensity(population: Population, depth: int, spec: Response) -> np.ndarray:
    if spec.by is None or spec.rate == 1:
        return np.full(population.count(depth), spec.rate)
    shift = spec.strength * standardise(evaluate_numbers(spec.by, population, depth))
    return logistic(np.log(spec.rate / (1 - spec.rate)) + shift)


def draw_sample(population: Population, frames: tuple[Frame, ...], rng: Generator) -> Sample:
    """A row per responding unit, with the population's columns and each level's design columns."""
    chosen = np.zeros(1, dtype=int)  # the population itself, parent of the top level
    design: Sample = {}
    for depth, (level, frame) in enumerate(zip(population.levels, frames, strict=True)):
        position = np.full(population.count(depth - 1), -1)
        position[chosen] = np.arange(len(chosen))
        with blaming(f"sampling.{level.name}"):
            chosen, weight, fraction = _draw_stage(population, depth, frame, chosen, position, rng)
        design = {name: values[position[level.parent[chosen]]] for name, values in design.items()}
        own = (weight, frame.stratum[chosen] + 1, fraction)
        design |= dict(zip(design_columns(level.name), own, strict=True))
    return population.table(chosen) | design


def _draw_stage(
    population: Population,
    depth: int,
    frame: Frame,
    parents: np.ndarray,
    position: np.ndarray,
    rng: Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The members that enter the sample, their conditional weights and sampling fractions."""
    parent = position[population.levels[depth].parent]
    candidates = np.flatnonzero(parent >= 0)
    cell = parent[candidates] * frame.strata + frame.stratum[candidates]
    members = np.bincount(cell, minlength=len(parents) * frame.strata)
    n = _sample_sizes(frame, parents, members)
    if frame.stage.scheme is not None:
        drawn, probability = SCHEMES[frame.stage.scheme].draw(rng, cell, n, frame.size[candidates])
    else:
        columns = {
            name: population.column(name, depth)[candidates]
            for level in population.levels[: depth + 1]
            for name in level.columns
        }
        drawn, probability = _users_draw(frame.stage, rng, cell, n, frame.size[candidates], columns)
    chosen, cell, weight = candidates[drawn], cell[drawn], 1 / probability[drawn]
    fraction = np.bincount(cell, minlength=len(n))[cell] / members[cell]
    if frame.stage.response is None or frame.response is None:
        return chosen, weight, fraction
    answers = rng.random(len(chosen)) < frame.response[chosen]
    if frame.stage.response.adjust == "known":
        weight = weight / frame.response[chosen]
    elif frame.stage.response.adjust == "class":
        answered = np.bincount(cell, weight * answers)[cell]
        weight = weight * np.bincount(cell, weight)[cell] / np.where(answers, answered, 1)
    return chosen[answers], weight[answers], fraction[answers]


def _sample_sizes(frame: Frame, parents: np.ndarray, members: np.ndarray) -> np.ndarray:
    def per_cell(amount: object) -> np.ndarray:
        return np.tile(np.broadcast_to(np.asarray(amount), frame.strata), len(parents))

    stage = frame.stage
    if frame.n is not None:
        n = np.repeat(frame.n[parents], frame.strata)
    elif stage.n is not None:
        n = per_cell(stage.n)
    else:
        n = members * per_cell(stage.fraction or 1.0)
        if stage.fixed_size:
            n = np.maximum(1, np.floor(n + 0.5))
    return np.minimum(n, members)


def _users_draw(
    stage: Stage, rng: Generator, cell: np.ndarray, n: np.ndarray, size: np.ndarray, columns: Sample
) -> Draw:
    """Call a user's sampler on one cell at a time, and check what it returns."""
    sampler = load_function(str(stage.function))
    drawn, probability = np.zeros(len(cell), dtype=bool), np.zeros(len(cell))
    for index, rows in sorted(pd.Series(cell).groupby(cell).indices.items()):
        own = {name: values[rows] for name, values in columns.items()}
        wanted = int(n[index]) if n[index] % 1 == 0 else float(n[index])
        result = sampler(rng, wanted, size[rows], own, **stage.options)
        pair = isinstance(result, tuple) and len(result) == 2
        if not pair or any(np.shape(part) != rows.shape for part in result):
            raise InputError(f"{stage.function} must return two arrays with a value per candidate.")
        if np.asarray(result[0]).dtype != bool:
            raise InputError(f"{stage.function} must mark the drawn candidates True or False.")
        drawn[rows], probability[rows] = result
    if not ((probability > 0) & (probability <= 1)).all():
        raise InputError(f"{stage.function} must give probabilities above 0 and at most 1.")
    return drawn, probability
