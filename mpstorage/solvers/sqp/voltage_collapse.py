"""Keeping the reduced method clear of voltage collapse, where no optimum can be reached."""

import numpy as np

from mpstorage.model.problem import Problem
from mpstorage.network.arrays import Flags, Phasors, Reals

FREE_FAILURES = 3  # rounds in which a step's power flow may fail before the step is confined
RETREAT = 0.7  # of the distance from the idle dispatch


class Confinement:
    """A box around the idle dispatch for each step that keeps running into collapse."""

    def __init__(self, problem: Problem) -> None:
        self._problem, case = problem, problem.case
        self._size = np.repeat(case.size_kva, 2)
        self._failures, self._width = np.zeros(case.steps, int), np.full(case.steps, np.inf)

    def _distance(self, injections: Phasors, usual: Phasors) -> Reals:
        return np.abs((injections - usual).view(float) / self._size).max(axis=1, initial=0)

    def binding(self, injections: Phasors) -> list[int]:
        distance = self._distance(injections, self._problem.case.usual)
        return np.flatnonzero(distance > 0.99 * self._width).tolist()

    def retreat(self, injections: Phasors, failed: Flags, steps: range) -> Phasors | None:
        """The dispatch at these steps drawn back into the boxes, if these failures narrow any."""
        case, span = self._problem.case, slice(steps.start, steps.stop)
        self._failures[span] += failed
        if not (confined := failed & (self._failures[span] > FREE_FAILURES)).any():
            return None
        usual, width = case.usual[span], self._width[span]
        width[confined] = RETREAT * self._distance(injections, usual)[confined]
        for t in np.flatnonzero(confined).tolist():
            for injection, kva in enumerate(usual[t].tolist()):
                room = float(width[t] * case.size_kva[injection])
                pair = self._problem.grid.injections[injection, steps[t]]
                for variable, at in zip(pair, (kva.real, kva.imag)):
                    variable.bounds = np.clip([at - room, at + room], *variable.bounds).tolist()
        return injections + (1 - RETREAT) * confined[:, None] * (usual - injections)
