"""The value of stored energy, by the iteration of Sperstad et al."""

import logging
import time
from dataclasses import replace

import numpy as np

from mpstorage.errors import InputError
from mpstorage.formats.resolve import resolve
from mpstorage.network.arrays import Reals
from mpstorage.operation.controller import Observation
from mpstorage.operation.controls import with_idle_controls
from mpstorage.operation.markov import Chain
from mpstorage.operation.solve import solving
from mpstorage.operation.windows import Windows, window_steps
from mpstorage.solvers.deadline import Deadline
from mpstorage.solvers.optimise import optimise
from mpstorage.study.case import Case
from mpstorage.study.schema import Study
from mpstorage.study.weather import ValueFunction

log = logging.getLogger(__name__)

CONCAVE = 1e-3  # of a full store's value: how far the data may bend the wrong way unremarked


def learn_value(study: Study) -> ValueFunction:
    """Learn γ and β for each weather state, from the history in the study's `[weather]`.

    Every scenario has the loads and prices of the study's first window. Several units are filled
    alike, and share one value per kWh. Pass the answer to a study as `value_function`.
    """
    case = resolve(study.replace(value_function=None))
    weather, asked, steps = case.study.weather, case.study.learning, window_steps(case)
    capacity = sum(unit.energy_kwh for unit in case.units)
    if weather is None or case.steps < 2 * steps or not capacity or not case.study.objective.cost:
        raise InputError(
            "learning needs storage, a cost objective, and a [weather] series of at "
            "least two windows. Add what is missing."
        )
    history, envelope = weather.states(case.timeline), weather.envelope(case.timeline)[:steps]
    states = np.unique(np.quantile(history, np.linspace(0.1, 0.9, asked.states)))
    # The same draws serve every state, energy and iteration, so that their differences are clean.
    draws, chain = (
        np.random.default_rng(asked.seed).random((asked.scenarios, steps)),
        Chain(history),
    )
    days = [[_day(case, path, envelope) for path in chain.paths(state, draws)] for state in states]
    fills = np.linspace(0, 1, asked.energies)
    value = ValueFunction(weather=states, gamma=0 * states, beta=0 * states + 1)
    for iteration in range(1, asked.iterations + 1):
        worth = []
        for number, own in enumerate(days, 1):
            log.info("Iteration %d, weather state %d of %d", iteration, number, len(days))
            costs = np.mean([[_cost(*day, fill, value) for fill in fills] for day in own], axis=0)
            worth.append(1000 * (costs[0] - costs) / capacity / case.study.objective.cost)
        before, value = value, fitted(states, fills, np.array(worth), iteration)
        change = np.abs(value.per_mwh(fills) - before.per_mwh(fills)).max()
        if change <= asked.tolerance * np.abs(value.gamma).max():
            return value
    return value.replace(
        notes=(
            *value.notes,
            f"It has not converged: the last iteration moved it by {change:.3g} per MWh. "
            "Raise learning.iterations.",
        )
    )


def _day(case: Case, path: Reals, envelope: Reals) -> tuple[Case, float]:
    """One scenario, and the weather state in which it ends."""
    assert case.study.weather is not None
    believed = case.study.replace(weather=case.study.weather.replace(series=path * envelope))
    start = Observation(0, {unit.name: unit.initial_kwh for unit in case.units})
    day = Windows(case, believed, {"final": "free", "final_kwh": None}).case(start, len(path))
    return with_idle_controls(day)[0], float(path[-1])


def _cost(day: Case, last_state: float, fill: float, value: ValueFunction) -> float:
    """Energy below a unit's reserve is not there to be had, so the grid starts from that."""
    units = (
        replace(
            u,
            initial_kwh=max(fill * u.energy_kwh, u.spec.reserve_kwh),
            spec=u.spec.replace(**value.keys_at(last_state)),
        )
        for u in day.units
    )
    with solving():
        return optimise(
            day.with_units(tuple(units)),
            None,
            Deadline(day.study.solver.time_limit_s, time.monotonic()),
        ).objective


def fitted(states: Reals, fills: Reals, worth: Reals, iterations: int) -> ValueFunction:
    """Equation (9) through (states, fills) values per MWh of capacity, kept concave and rising."""
    basis = np.column_stack([fills, fills * (1 - fills)])  # γ, and γ·(β − 1)
    gamma, bend = np.linalg.lstsq(basis, worth.T, rcond=None)[0]
    notes = []
    if (convex := np.diff(worth, 2).max(axis=1) > CONCAVE * np.abs(worth).max()).any():
        notes.append(
            f"The data is not concave at weather {', '.join(f'{s:.3g}' for s in states[convex])}; "
            "the fit is."
        )
    beta = np.clip(1 + np.divide(bend, gamma, out=0 * gamma, where=gamma > 0), 1, 2)
    shapes = fills + np.outer(beta - 1, basis[:, 1])
    gamma = np.maximum((shapes * worth).sum(axis=1) / (shapes**2).sum(axis=1), 0)
    spread = ((worth - worth.mean(axis=1, keepdims=True)) ** 2).sum(axis=1)
    fit = 1 - ((worth - gamma[:, None] * shapes) ** 2).sum(axis=1) / np.maximum(spread, 1e-300)
    return ValueFunction(
        weather=states,
        gamma=gamma,
        beta=beta,
        r_squared=np.maximum(fit, 0),
        iterations=iterations,
        notes=notes,
    )
