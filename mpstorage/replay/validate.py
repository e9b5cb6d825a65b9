"""Judging a result by a time-series simulation of the user's own circuit."""

import logging
import time

import numpy as np
import pandas as pd

from mpstorage.errors import InputError
from mpstorage.formats.resolve import resolve
from mpstorage.formats.result import Result
from mpstorage.formats.tabular.feeder import TabularFeeder
from mpstorage.replay.check import TWO_SOLUTIONS, VOLTAGE_TOLERANCE_PU
from mpstorage.replay.compare import failures, findings
from mpstorage.replay.in_pandapower import simulate_in_pandapower
from mpstorage.replay.simulate import Run, simulate
from mpstorage.study.case import Case
from mpstorage.study.feeder import Positions
from mpstorage.study.limits import standing
from mpstorage.study.overview import step_columns
from mpstorage.study.schedule import Schedule, schedule_from, terminal_voltages
from mpstorage.study.validation import LiveRun, Validation

log = logging.getLogger(__name__)

SAME_POWER = 1e-3  # of a self-controlled device's largest power


def validate(result: Result) -> Validation:
    """Step a result's schedule through OpenDSS and compare.

    The feeder's script is read again. The verdict is also kept as `result.validation`, and
    saved with the result.
    """
    return validate_on(resolve(result.study), result)


def validate_on(case: Case, result: Result) -> Validation:
    """`case` is the result's, and holds the limits to judge by."""
    started = time.perf_counter()
    if tuple(result.voltages.columns) != case.feeder.network.node_names:
        raise InputError(
            f"{case.feeder.path}: the circuit no longer has the nodes that this result was "
            "solved on. Solve the study again."
        )
    tables = result._tables()
    schedule = schedule_from(case, tables, result.initial_kwh, result.voltages.to_numpy())
    notes: list[str] = []
    engine, run = _judged(case, schedule, notes)
    with np.errstate(all="ignore"):
        apart = np.abs(run.voltage - schedule.voltage).max(axis=1)
        errors = findings(case, schedule, tables, result.cost, run)
        limits, cost = (
            standing(case.limits, run.readings),
            sum(case.costs(run.readings, schedule.injections).values()),
        )
    failed = tuple(failures(errors, limits, run.diverged, engine))
    live = _live(case, schedule, result, notes) if case.switched or case.followed else None
    verdict = Validation(
        passed=not failed,
        engine=engine,
        max_voltage_error_pu=float(errors.error["voltage"]),
        cost=cost,
        errors=errors,
        limits=limits,
        steps=pd.DataFrame(
            {"step": np.arange(case.steps), "voltage_error_pu": apart}
            | step_columns(case, run.readings)
        ),
        failures=failed,
        notes=tuple(notes),
        live=live,
        seconds=time.perf_counter() - started,
    )
    object.__setattr__(result, "validation", verdict)
    return verdict


def _judged(case: Case, schedule: Schedule, notes: list[str]) -> tuple[str, Run]:
    """The engine that judges the schedule, and its run."""

    def agrees(run: Run) -> bool:
        return bool(np.abs(run.voltage - schedule.voltage).max() <= VOLTAGE_TOLERANCE_PU)

    feeder, cause = case.feeder, "cannot express this network"
    if feeder.network.balanced and feeder.terms.regulates and case.study.formulation != "ac":
        cause = "would need the generators' exact reactive power, where they hold voltages instead"
    elif not isinstance(feeder, TabularFeeder) or feeder.circuit is not None:
        log.info("Validating in OpenDSS")
        run = simulate(case, schedule, live=False)
        if not agrees(run) and any(port.law.jumps for port in feeder.ports):
            again = simulate(case, schedule, live=False, seeded=True)
            if agrees(again):
                gap = np.abs(run.voltage - again.voltage).max()
                notes.append(
                    f"{TWO_SOLUTIONS} OpenDSS was started from the plan's; "
                    f"left alone it finds one {gap:.1e} pu away."
                )
                return "OpenDSS", again
        if not (
            feeder.network.balanced
            and (run.diverged or (feeder.terms.regulates and not agrees(run)))
        ):
            return "OpenDSS", run
        cause = "does not reach the plan's power flow by its fixed-point iteration"
    log.info("Validating in pandapower")
    notes.append(
        f"OpenDSS {cause}, so pandapower judged. It does not integrate stored energy; "
        "that was recomputed from the schedule."
    )
    return "pandapower", simulate_in_pandapower(case, schedule)


def _live(case: Case, schedule: Schedule, result: Result, notes: list[str]) -> LiveRun | None:
    log.info("Simulating the schedule with live controls")
    run = simulate(case, schedule, live=True)
    if run.diverged:
        notes.append(f"With live controls, OpenDSS does not converge at step {run.diverged[0]}.")
        return None
    drawn = terminal_voltages(case, run.voltage) * np.conj(run.leg_current)
    apart = (
        np.abs(drawn - schedule.injections[:, : case.leg_count]) / case.size_kva[: case.leg_count]
    )
    if overridden := bool((apart > 0.05).any()):
        notes.append(
            "With live controls, a control of the circuit overrides the units' schedule. "
            "Give it a list of its own elements."
        )
    return LiveRun(
        agrees=not overridden and same_positions(schedule.positions, run.positions),
        cost=sum(case.costs(run.readings, schedule.injections).values()),
        limits=standing(case.limits, run.readings),
        operations=run.positions.operations(),
        operations_without_storage=result.operations_without_storage,
        unsettled_steps=len(run.unsettled),
    )


def same_positions(one: Positions, other: Positions) -> bool:
    return all(
        np.allclose(settings, other.settings.get(name, np.nan), rtol=0, atol=1e-7)
        for name, settings in one.settings.items()
    ) and all(
        np.abs(power - other.power[name]).max() <= SAME_POWER * np.abs(power).max()
        for name, power in one.power.items()
    )
