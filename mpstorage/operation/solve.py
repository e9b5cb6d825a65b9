"""From a study to its result."""

import logging
import time
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pyomo.common.gc_manager import PauseGC
from threadpoolctl import threadpool_limits

from mpstorage.errors import InfeasibleError, InputError
from mpstorage.formats.resolve import resolve
from mpstorage.formats.result import Result
from mpstorage.formats.result_files import network_files
from mpstorage.model.ac import AcGrid
from mpstorage.operation.controls import plan, with_idle_controls
from mpstorage.replay.simulate import schedule_commands, simulate
from mpstorage.solvers.certify import certificate_for
from mpstorage.solvers.deadline import Deadline
from mpstorage.solvers.methods import Customize, problem_of
from mpstorage.solvers.optimise import optimise
from mpstorage.study.case import Case
from mpstorage.study.instruments import Readings
from mpstorage.study.limits import standing
from mpstorage.study.schedule import control_table, converter_tables, device_table
from mpstorage.study.schema import Study

log = logging.getLogger(__name__)


def _case(study: Study) -> Case:
    if not isinstance(study, Study):
        raise InputError(
            f"expected a Study, not {type(study).__name__}. "
            "Use load_study(path) or Study(feeder=...)."
        )
    return resolve(study)


def build_model(study: Study) -> Any:
    """The full per-conductor Pyomo model of a study, to read or to give to any solver.

    It starts at the feeder's own power flow. docs/extending.md names its parts.
    """
    case, _ = with_idle_controls(_case(study))
    if study.formulation != "ac":
        raise InputError(
            "build_model gives the AC model only. For the others, use solve(study, customize)."
        )
    problem = problem_of(case, AcGrid, None)
    problem.limits.add_all()
    model = problem.model
    for limit in (limit for limit in case.limits if limit.hard):
        model.limits.slack[limit.key, :].fix(0)
    return model


def solve(
    study: Study,
    customize: Customize | None = None,
    *,
    formulation: str | None = None,
    certify: bool | str | None = None,
) -> Result:
    """Find the best schedule. `customize(model)` may add Pyomo constraints or costs.

    `formulation` and `certify` take the place of the study's own. Raises `InputError` for a
    faulty study, `InfeasibleError` if no schedule meets its limits, and `SolveError` if no
    optimum was reached.
    """
    return solve_case(
        with_choices(_case(study), formulation=formulation, certify=certify), customize
    )


def with_choices(case: Case, **choices: object) -> Case:
    given = {key: value for key, value in choices.items() if value is not None}
    return replace(case, study=case.study.replace(**given))


def solve_case(case: Case, customize: Customize | None = None) -> Result:
    started = time.monotonic()
    deadline = Deadline(case.study.solver.time_limit_s, started)
    # The matrices are small and many, so threads inside BLAS only get in each other's way.
    # And a model is millions of objects that all stay alive, which only wearies the collector.
    with threadpool_limits(1, "blas"), PauseGC():
        idle, notes = with_idle_controls(case)
        before, cost_before, remark = _without_storage(idle, deadline)
        found = plan(idle, lambda planned: optimise(planned, customize, deadline))
        optimum, case = found.optimum, found.optimum.case
        prices = optimum.prices()
        schedule, after = optimum.schedule, optimum.point.readings
        cost = sum((parts := case.costs(after, schedule.injections)).values())
        bound = (
            certificate_for(optimum, customize, deadline, cost, cost_before - cost)
            if case.study.certify
            else None
        )
    converter, storage = converter_tables(case, schedule)
    steps = pd.RangeIndex(case.steps, name="step")
    limits = {
        "without storage": standing(case.limits, before),
        "with storage": standing(case.limits, after),
    }
    return Result(
        study=case.study,
        status="optimal",
        cost=cost,
        certificate=None if isinstance(bound, str) else bound,
        cost_without_storage=cost_before,
        cost_parts=parts,
        objective=optimum.objective,
        method=optimum.method,
        rounds=optimum.rounds,
        initial_kwh={unit.name: float(kwh) for unit, kwh in zip(case.units, schedule.initial_kwh)},
        operations_without_storage=idle.positions.operations(),
        own_control=_own_control(idle),
        notes=(
            *case.notes,
            *notes,
            *remark,
            *optimum.notes,
            *found.notes,
            *([bound] if isinstance(bound, str) else []),
        ),
        converter=converter,
        storage=storage,
        steps=_step_table(case, before, after).assign(
            **{} if optimum.point.ranks is None else {"rank": optimum.point.ranks}
        ),
        devices=device_table(case, schedule),
        controls=control_table(case.steps, schedule.positions),
        limits=pd.concat(limits, names=["run"]).reset_index(),
        voltages=pd.DataFrame(schedule.voltage, steps, list(case.feeder.network.node_names)),
        prices=pd.DataFrame(index=steps)
        if prices is None
        else pd.DataFrame(prices, steps, list(case.instruments.point_index)),
        _commands=schedule_commands(case, schedule),
        _network_files=network_files(case.feeder),
        seconds={"import": case.feeder.import_seconds, "solve": time.monotonic() - started},
    )


def _without_storage(case: Case, deadline: Deadline) -> tuple[Readings, float, list[str]]:
    """Storage idle and limits not enforced; or, if anything else can be dispatched, its optimum.

    An approximate formulation is compared with itself.
    """
    readings, injections, notes = case.instruments.read_flow(case.usual_flow), case.usual, []
    moves = bool(case.dispatchable or case.feeder.terms.free_sources)
    if moves or case.study.formulation != "ac":
        log.info("Finding the optimum without storage")
        idle = case.without_storage()
        try:
            best = optimise(idle if moves else idle.without_limits(), None, deadline)
        except InfeasibleError:
            best = optimise(idle.without_limits(), None, deadline)
            notes.append(
                "Without storage the limits cannot be met, so that cost is with them not enforced."
            )
        readings, injections = best.point.readings, best.point.injections
    return readings, sum(case.costs(readings, injections).values()), notes


def _own_control(case: Case) -> dict[str, float] | None:
    if not any(device.replaced and device.stand_in for device in case.feeder.devices):
        return None
    log.info("Simulating the circuit's storage under its own control")
    run = simulate(case, None, live=True, own_storage=True)
    if run.diverged:
        return None
    return {
        "cost": sum(case.costs(run.readings, case.usual).values()),
        "peak_kw": float(run.readings.source_kva.real.max()),
        "energy_gained_kwh": run.own_storage_kwh,
    }


def _step_table(case: Case, before: Readings, after: Readings) -> pd.DataFrame:
    columns = {
        "step": np.arange(case.steps),
        "start_hour": case.timeline.edges[:-1],
        "hours": case.timeline.hours,
        "price": case.price,
        "export_price": case.export_price,
    }
    for suffix, readings in (("", after), ("_without_storage", before)):
        watched = case.instruments.watched
        voltage = readings.voltage_pu[:, watched if len(watched) else slice(None)]
        own = {
            "source_kw": readings.source_kva.real,
            "source_kvar": readings.source_kva.imag,
            "losses_kw": readings.losses_kw,
            "v_min_pu": voltage.min(axis=1),
            "v_max_pu": voltage.max(axis=1),
            "loading_percent": 100 * readings.loading.max(axis=1, initial=0),
            "unbalance_percent": 100 * readings.unbalance.max(axis=1, initial=0),
        }
        columns |= {key + suffix: values for key, values in own.items()}
    return pd.DataFrame(columns)
