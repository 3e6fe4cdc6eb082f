"""Try a study before any job starts, for the faults that only data can show."""

from simulations.columns import ESTIMATE_COLUMNS
from simulations.estimates import REFUSED
from simulations.published import read_published
from simulations.replicates import Simulator
from simulations.study.grid import Scenario, Study, blaming
from simulations.study.population_spec import Generated
from wemix import InputError

TRIES = 10


def try_study(study: Study) -> None:
    """Raise if a column is mistyped, say, or if `wemix.mix` refuses an estimator's settings."""
    with blaming(study.path):
        read_published(study)
        for scenario in {_signature(each): each for each in reversed(study.scenarios)}.values():
            with blaming(None, f" (scenario {scenario.label})" if scenario.factors else ""):
                _try_scenario(Simulator(study, scenario))


def _signature(scenario: Scenario) -> str:
    """Scenarios that differ only in what the schema checks in full need one trial between them."""
    spec = scenario.spec
    if not isinstance(spec.population, Generated):
        return spec.model_dump_json()
    shape = (
        spec.population.column_depths(),
        spec.population.family,
        spec.population.coefficients.keys(),
    )
    samplers = [(stage.function, stage.options) for stage in spec.sampling.values()]
    return spec.model_dump_json(exclude={"population", "sampling"}) + repr((shape, samplers))


def _try_scenario(simulator: Simulator) -> None:
    """An unlucky sample may be refused. An estimator that is refused every time is miswritten."""
    refused: dict[tuple[str, str, str], str] = {}
    for replicate in range(1, TRIES + 1):
        rows = [
            dict(zip(ESTIMATE_COLUMNS, row, strict=True)) for row in simulator.run(replicate).rows
        ]
        now = {
            (row["estimator"], row["variance"], row["parameter"]): row["message"]
            for row in rows
            if row["failed"] and row["message"].startswith(REFUSED)
        }
        refused = now if replicate == 1 else {key: now[key] for key in refused if key in now}
        if not refused:
            return
    (estimator, *_), message = next(iter(refused.items()))
    raise InputError(f"estimators.{estimator}: {message.removeprefix(REFUSED)}")
