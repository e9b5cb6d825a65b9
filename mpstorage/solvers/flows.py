"""A horizon's power flow, of which only one piece is in memory at a time."""

import re
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpstorage.case.case import Case
from mpstorage.case.measurements import Measured
from mpstorage.case.parts import part, pieces
from mpstorage.errors import PowerFlowError, some
from mpstorage.network.arrays import Phasors, Reals
from mpstorage.network.powerflow import Flow
from mpstorage.parallel.spill import by_steps, read_steps, write_steps

WHOLE_UP_TO = 2_000_000  # nodes times steps that stay in memory as one piece


@dataclass(frozen=True, eq=False)
class Piece:
    """The power flow over some steps, at one dispatch."""

    steps: range
    case: Case  # of those steps alone
    injections: Phasors
    flow: Flow

    @cached_property
    def measured(self) -> Measured:
        return self.case.measurements.read_flow(self.flow)

    def at(self, injections: Phasors, held: Reals | None) -> "Piece":
        flow = self.case.flow(injections, self.flow, held)
        return Piece(self.steps, self.case, injections, flow)


def stretches(case: Case) -> list[range]:
    whole = case.steps * len(case.feeder.network) <= WHOLE_UP_TO
    return [range(case.steps)] if whole else pieces(case)


def usual_pieces(case: Case) -> Iterator[Piece]:
    """With storage idle and nothing else moved."""
    for steps in stretches(case):
        within = part(case, steps)
        try:
            flow = within.usual_flow
        except PowerFlowError as error:
            error._steps = failed = tuple(sorted(steps[t] for t in error._steps))
            error.args = (re.sub(r"at step [^:]*", f"at step {some(failed)}", str(error), count=1),)
            raise
        yield Piece(steps, within, within.usual, flow)


def find_usual(case: Case) -> None:
    """Give a large case what it would otherwise read from one power flow of all its steps."""
    needed = case.own_costs or (case.feeder.terms.regulates and case.dispatchable)
    if needed and len(stretches(case)) > 1 and "usual_kva" not in vars(case):
        injections, kva = zip(*((p.injections, p.case.usual_kva) for p in usual_pieces(case)))
        vars(case).update(usual=np.vstack(injections), usual_kva=max(kva))


class Flows:
    """Gives back the pieces that were put in, without solving them again."""

    def __init__(self, case: Case) -> None:
        self.case, self._whole = case, list[Piece]()
        self._parts: dict[range, Case] = {}
        self._stored: dict[str, Phasors] = {}
        self.injections = np.zeros((case.steps, len(case.size_kva)), complex)

    def put(self, piece: Piece) -> None:
        steps, flow = piece.steps, piece.flow
        write_steps(self.injections, steps, piece.injections)
        if len(steps) == self.case.steps:
            self._whole[:] = [piece]
            return
        self._parts[steps] = copy(piece.case)  # which leaves its power flow behind
        for name in ("kept", "held", "voltage"):
            if (values := getattr(flow, name)) is not None:
                if name not in self._stored:
                    self._stored[name] = by_steps(self.case.steps, values.shape[1], values.dtype)
                write_steps(self._stored[name], steps, values)

    def __iter__(self) -> Iterator[Piece]:
        yield from self._whole
        yield from map(self._restored, list(self._parts))

    def _restored(self, steps: range) -> Piece:
        case, injections = copy(self._parts[steps]), read_steps(self.injections, steps)
        kept = read_steps(self._stored["kept"], steps)
        held = read_steps(self._stored["held"], steps) if "held" in self._stored else None
        flow = Flow(case.system, case.port_power(injections), kept, held)
        return Piece(steps, case, injections, flow)

    @property
    def voltage(self) -> Phasors:
        """(steps, nodes)"""
        return self._whole[0].flow.voltage if self._whole else self._stored["voltage"]


@dataclass(frozen=True)
class Readings:
    """The measurements of each piece, as often as they are gone through."""

    flows: Flows

    def __iter__(self) -> Iterator[tuple[range, Measured]]:
        return ((piece.steps, piece.measured) for piece in self.flows)
