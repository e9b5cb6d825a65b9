"""Formulations side by side, each judged by the real network."""

import time
from collections.abc import Sequence
from typing import Any

import pandas as pd

from mpstorage.errors import InputError, SolveError
from mpstorage.formats.resolve import resolve
from mpstorage.operation.solve import solve
from mpstorage.replay.validate import validate
from mpstorage.study.schema import FORMULATIONS, Study

COLUMNS = ["cost", "true_cost", "max_voltage_error_pu", "broken_limits", "seconds", "failure"]


def compare(study: Study, formulations: Sequence[str] = FORMULATIONS) -> pd.DataFrame:
    """One row for each: the cost it claims, and what validation finds. A failure is named."""
    study = study.replace(feeder=resolve(study).feeder, certify=False)
    rows: dict[str, dict[str, Any]] = {}
    for name in formulations:
        started = time.perf_counter()
        try:
            result = solve(study, formulation=name)
        except (InputError, SolveError) as error:
            rows[name] = {"broken_limits": "", "failure": str(error)}
            continue
        seconds, verdict = time.perf_counter() - started, validate(result)
        broken = ", ".join(verdict.limits.index[verdict.limits.steps_broken > 0])
        failure = next((said for said in verdict.failures if "converge" in said), "")
        rows[name] = dict(
            zip(
                COLUMNS,
                (result.cost, verdict.cost, verdict.max_voltage_error_pu, broken, seconds, failure),
            )
        )
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="formulation"), COLUMNS)
