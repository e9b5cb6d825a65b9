"""Judging a result by a time-series simulation of the user's own circuit."""

import logging
import time
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from mpstorage.case.case import Case
from mpstorage.case.limits import Limit, standing
from mpstorage.case.schedule import Schedule, schedule_from, terminal_voltages
from mpstorage.errors import InputError
from mpstorage.feeder.interface import Positions
from mpstorage.results.result import Result
from mpstorage.results.summary_tables import step_columns
from mpstorage.results.validation import LiveRun, Validation
from mpstorage.simulation.in_pandapower import simulate_in_pandapower
from mpstorage.simulation.opendss.replay import Run, simulate, softenings
from mpstorage.simulation.opendss.rounding import softening_note, without_common_mode
from mpstorage.verify.as_solved import case_of
from mpstorage.verify.compare import Audit, Compared, failures
from mpstorage.verify.reference.comparison import TWO_SOLUTIONS, VOLTAGE_TOLERANCE_PU

log = logging.getLogger(__name__)

SAME_POWER = 1e-3  # of a self-controlled device's largest power


def validate(result: Result) -> Validation:
    """Step a result's schedule through OpenDSS and compare.

    The feeder's script is read again. The verdict is also kept as `result.validation`, and
    saved with the result.
    """
    return validate_on(case_of(result), result)


def validate_on(case: Case, result: Result, limits: Sequence[Limit] | None = None) -> Validation:
    """`case` is the result's. `limits` take the place of its own, to judge by."""
    started = time.perf_counter()
    if tuple(result.voltages.columns) != case.feeder.network.node_names:
        raise InputError(
            f"{case.feeder.path}: the circuit no longer has the nodes that this result was "
            "solved on. Solve the study again."
        )
    schedule = schedule_from(case, result._tables(), result.initial_kwh, result.voltages.to_numpy())
    limits = case.limits if limits is None else limits
    with np.errstate(all="ignore"):
        audit = Audit(case, result, schedule)
        engine, (run, compared, notes) = _judged(case, schedule, audit)
        errors, notes = audit.errors(compared), notes + audit.notes
        apart = np.abs(run.voltage - schedule.voltage).max(axis=1)
        against = standing(limits, run.measured)
    failed, live = tuple(failures(errors, against, run.diverged, engine)), None
    if case.switched or case.followed:
        live = _live(replace(case, limits=tuple(limits)), schedule, result, audit, notes)
    verdict = Validation(
        passed=not failed,
        engine=engine,
        max_voltage_error_pu=float(errors.error["voltage"]),
        cost=compared.cost,
        errors=errors,
        limits=against,
        steps=pd.DataFrame(
            {"step": np.arange(case.steps), "voltage_error_pu": apart}
            | step_columns(case.extremes(run.measured))
        ),
        failures=failed,
        notes=tuple(notes),
        live=live,
        seconds=time.perf_counter() - started,
    )
    object.__setattr__(result, "validation", verdict)
    return verdict


class _Attempt(NamedTuple):
    """One run of an engine beside the plan."""

    run: Run
    compared: Compared
    notes: list[str]


def _judged(case: Case, schedule: Schedule, audit: Audit) -> tuple[str, _Attempt]:
    """The engine that judges the schedule, and its run."""
    feeder, cause = case.feeder, "cannot express this network"
    if feeder.network.balanced and feeder.terms.regulates and case.study.formulation != "ac":
        cause = "would need the generators' exact reactive power, where they hold voltages instead"
    elif feeder.in_opendss:
        log.info("Validating in OpenDSS")
        found = _in_opendss(case, schedule, audit)
        apart = found.compared.errors.error["voltage"] > VOLTAGE_TOLERANCE_PU
        astray = found.run.diverged or (feeder.terms.regulates and apart)
        if not (feeder.network.balanced and astray):
            return "OpenDSS", found
        cause = "does not reach the plan's power flow by its fixed-point iteration"
    log.info("Validating in pandapower")
    note = (
        f"OpenDSS {cause}, so pandapower judged. It does not integrate stored energy; "
        "that was recomputed from the schedule."
    )
    run = simulate_in_pandapower(case, schedule)
    return "pandapower", _Attempt(run, audit.compared(run, run.voltage), [note])


def _in_opendss(case: Case, schedule: Schedule, audit: Audit) -> _Attempt:
    """The plain run; or, if that disagrees for a reason of the engine's own, one without it."""

    def attempt(softened: dict[str, str], seeded: bool) -> _Attempt:
        run = simulate(case, schedule, live=False, seeded=seeded, softened=softened)
        voltage, notes = without_common_mode(case.feeder.network, run.voltage, schedule.voltage)
        kept = replace(run, voltage=voltage, current=np.empty(0, complex))  # they are large
        return _Attempt(kept, audit.compared(run, voltage), notes)

    plain = attempt({}, seeded=False)
    if plain.compared.agrees or case.study.formulation != "ac":
        return plain
    starts = (False, True) if any(port.law.jumps for port in case.feeder.ports) else (False,)
    for softened, seeded in list(product([{}, *softenings(case)], starts))[1:]:
        if not (again := attempt(softened, seeded)).compared.agrees:
            continue
        gap_pu = np.abs(plain.run.voltage - again.run.voltage).max()
        gap_kva = np.abs(plain.run.measured.source_kva - again.run.measured.source_kva).max()
        if softened:
            moved = f"moves voltages by {gap_pu:.1e} pu and the source's power by {gap_kva:.2g} kVA"
            again.notes.append(
                softening_note(
                    softened, "keeps it from converging" if plain.run.diverged else moved
                )
            )
        if seeded:
            again.notes.append(
                f"{TWO_SOLUTIONS} OpenDSS was started from the plan's; "
                f"left alone it finds one {gap_pu:.1e} pu away."
            )
        return again
    return plain


def _live(
    case: Case, schedule: Schedule, result: Result, audit: Audit, notes: list[str]
) -> LiveRun | None:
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
            "With live controls, the units do not give their scheduled power. Either a control of "
            "the circuit overrides them, and needs a list of its own elements, or one hunts."
        )
    return LiveRun(
        agrees=not overridden and same_positions(schedule.positions, run.positions),
        cost=audit.cost(run),
        limits=standing(case.limits, run.measured),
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
