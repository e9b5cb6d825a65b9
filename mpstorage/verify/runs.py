"""The runs of an engine on which a verdict rests, shared out among workers."""

import logging
import operator
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from mpstorage.case.case import Case
from mpstorage.case.extremes import Extremes
from mpstorage.case.parts import common_to_parts
from mpstorage.case.schedule import Schedule
from mpstorage.parallel.workers import Workers
from mpstorage.simulation.opendss.replay import Replay, softenings, write_script
from mpstorage.simulation.opendss.rounding import common_mode_note, softening_note
from mpstorage.verify.audit.observed import Observed
from mpstorage.verify.compare import Audit, Compared
from mpstorage.verify.live_run import LiveJob, LiveOutcome
from mpstorage.verify.pieces import Method, Outcome, Piece, largest, stretches
from mpstorage.verify.reference.comparison import TWO_SOLUTIONS, VOLTAGE_TOLERANCE_PU

log = logging.getLogger(__name__)

SECONDS_A_STEP, SECONDS_A_NODE_STEP = 4e-4, 2e-6  # roughly, in OpenDSS


@dataclass(frozen=True, eq=False)
class Judged:
    """The run with planned controls beside the plan."""

    engine: str
    outcomes: list[Outcome]
    observed: Observed
    extremes: Extremes
    diverged: list[int]
    compared: Compared
    notes: list[str]


class Runs:
    def __init__(self, case: Case, schedule: Schedule, audit: Audit, pool: Workers | None) -> None:
        self._case, self._schedule, self._audit = case, schedule, audit
        self._stretches, self._sheet = stretches(case), audit.sheet.for_measuring()
        self._pool = pool if len(self._stretches) > 1 else None
        self.live: LiveOutcome | None = None
        if self._pool is not None:
            self._pool.share(*common_to_parts(case), self._sheet)

    def _done(self, jobs: Iterable[Any], count: int, what: str) -> list[Any]:
        if self._pool is None:
            log.info(what)
            return [job() for job in jobs]
        found = {}
        for index, outcome in self._pool.each(operator.call, enumerate(jobs), count, what):
            if isinstance(outcome, Exception):
                raise outcome
            found[index] = outcome
        return [found[index] for index in range(count)]

    def _run(self, method: Method, chosen: Sequence[int] | None = None) -> list[Outcome]:
        """These pieces, or all. The live run goes beside the first ones."""
        case = self._case
        cut = self._stretches if chosen is None else [self._stretches[k] for k in chosen]
        live = bool(case.switched or case.followed) and self.live is None

        def jobs() -> Iterator[LiveJob | Piece]:
            if live:
                script = write_script(case, self._schedule, live=True)
                yield LiveJob(Replay(case, *script, live=True), self._sheet)
            for steps in cut:
                piece = Piece.of(case, self._schedule, steps, self._sheet, method)
                self._audit.check_part(piece.case, steps)
                yield piece

        if self._pool is not None:
            a_step = SECONDS_A_STEP + SECONDS_A_NODE_STEP * len(case.feeder.network)
            self._pool.expect((1 + live) * sum(map(len, cut)) * a_step, __name__)
        found = self._done(jobs(), live + len(cut), f"Validating in {method.engine}")
        if live:
            self.live = found.pop(0)
        return found

    def _joined(self, outcomes: list[Outcome]) -> Judged:
        observed = Observed.joined([outcome.observed for outcome in outcomes])
        extremes = Extremes.joined([outcome.extremes for outcome in outcomes])
        diverged = [step for outcome in outcomes for step in outcome.diverged]
        compared = self._audit.compared(observed, extremes, bool(diverged))
        notes = common_mode_note(largest(outcome.common_mode for outcome in outcomes))
        engine = outcomes[0].method.engine
        return Judged(engine, outcomes, observed, extremes, diverged, compared, notes)

    def judged(self) -> Judged:
        case, feeder, cause = self._case, self._case.feeder, "cannot express this network"
        if feeder.network.balanced and feeder.terms.regulates and case.study.formulation != "ac":
            cause = (
                "would need the generators' exact reactive power, where they hold voltages instead"
            )
        elif feeder.in_opendss:
            found = self._in_opendss()
            apart = found.compared.errors.error["voltage"] > VOLTAGE_TOLERANCE_PU
            astray = found.diverged or (feeder.terms.regulates and apart)
            if not (feeder.network.balanced and astray):
                return found
            cause = "does not reach the plan's power flow by its fixed-point iteration"
        note = (
            f"OpenDSS {cause}, so pandapower judged. It does not integrate stored energy; "
            "that was recomputed from the schedule."
        )
        return replace(self._joined(self._run(Method("pandapower"))), notes=[note])

    def _in_opendss(self) -> Judged:
        """The plain run; or, if that disagrees for a reason of the engine's own, one without it.

        Only the pieces whose power flow disagrees are run again, or all if none stands out.
        """
        case, plain = self._case, self._joined(self._run(Method()))
        if plain.compared.agrees or case.study.formulation != "ac":
            return plain

        def disagrees(k: int, outcome: Outcome) -> bool:
            steps = self._stretches[k]
            return bool(outcome.diverged) or not self._audit.same_flow(outcome.observed, steps)

        kept, every = list(plain.outcomes), range(len(plain.outcomes))
        suspects = [k for k in every if disagrees(k, kept[k])] or list(every)
        starts = (False, True) if any(port.law.jumps for port in case.feeder.ports) else (False,)
        for softened, seeded in list(product([{}, *softenings(case)], starts))[1:]:
            chosen = [k for k in suspects if disagrees(k, kept[k])] or suspects
            for k, outcome in zip(chosen, self._run(Method("OpenDSS", softened, seeded), chosen)):
                if not disagrees(k, outcome):
                    kept[k] = outcome
            if (again := self._joined(kept)).compared.agrees:
                return replace(again, notes=[*again.notes, *_remedy_notes(plain, again)])
        return plain


def _remedy_notes(plain: Judged, again: Judged) -> Iterator[str]:
    gap_pu = np.abs(plain.observed.voltage_error_pu - again.observed.voltage_error_pu).max()
    gap_kva = np.abs(plain.extremes.source_kva - again.extremes.source_kva).max()
    methods = [outcome.method for outcome in again.outcomes]
    if softened := dict.fromkeys(name for method in methods for name in method.softened):
        moved = f"moves voltages by {gap_pu:.1e} pu and the source's power by {gap_kva:.2g} kVA"
        yield softening_note(softened, "keeps it from converging" if plain.diverged else moved)
    if any(method.seeded for method in methods):
        yield (
            f"{TWO_SOLUTIONS} OpenDSS was started from the plan's; "
            f"left alone it finds one {gap_pu:.1e} pu away."
        )
