"""Results and checks in words, for a terminal."""

from collections.abc import Iterator, Sequence
from textwrap import fill
from typing import Any

import pandas as pd

from mpstorage.formats.result import Result
from mpstorage.operation.lifetime import lifetime
from mpstorage.replay.check import Check
from mpstorage.study.validation import LiveRun, Validation
from mpstorage.study.weather import ValueFunction

WIDTH = 100
_LIMIT_NAMES = {
    "v_min_pu": "Lowest voltage",
    "v_max_pu": "Highest voltage",
    "thermal": "Highest loading",
    "unbalance_percent": "Voltage unbalance",
    "import_kw": "Import",
    "export_kw": "Export",
    "source_kva": "Source power",
    "held_min_pu": "Held voltage, low",
    "held_max_pu": "Held voltage, high",
    "branch_kva": "Highest branch power",
    "angle_min_deg": "Lowest angle",
    "angle_max_deg": "Highest angle",
    "supply_min_kw": "Least supply",
    "supply_max_kw": "Most supply",
    "supply_min_kvar": "Least reactive supply",
    "supply_max_kvar": "Most reactive supply",
}


def _columns(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows)]
    return ("  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _listed(title: str, items: Sequence[str]) -> Iterator[str]:
    if items:
        yield f"\n{title}"
        yield from (
            fill(item, WIDTH, initial_indent="  - ", subsequent_indent="    ") for item in items
        )


def _steps(count: int) -> str:
    return f"{count} step{'s' * (count != 1)}"


def _reading(row: Any) -> str:
    value = f"{row.worst:.{4 if row.unit == 'pu' else 2}f} {row.unit}"
    return f"{value} (broken in {_steps(row.steps_broken)})" if row.steps_broken else value


def describe_result(result: Result) -> str:
    steps, before = result.steps, result.cost_without_storage
    share = f" ({100 * result.saving / abs(before):.1f} %)" if before else ""
    rows = [
        ["", "Limit", "Without storage", "With storage"],
        ["Cost", "", f"{before:,.2f}", f"{result.cost:,.2f}"],
    ]
    sides = ("_without_storage", "")
    rows.append(
        ["Peak import", "", *(f"{steps['source_kw' + side].max():,.1f} kW" for side in sides)]
    )
    rows.append(
        [
            "Network losses",
            "",
            *(f"{steps['losses_kw' + side] @ steps.hours:,.1f} kWh" for side in sides),
        ]
    )
    without, with_storage = (
        result.limits[result.limits.run == run].itertuples()
        for run in ("without storage", "with storage")
    )
    remaining = []
    for old, new in zip(without, with_storage):
        bound = f"{new.bound:g} {new.unit}" + ("" if new.kind == "hard" else f" ({new.kind})")
        rows.append([_LIMIT_NAMES[new.limit], bound, _reading(old), _reading(new)])
        if new.steps_broken:
            remaining.append(f"{_LIMIT_NAMES[new.limit]}: worst at {new.place} in step {new.step}.")
    units = len(result.initial_kwh)
    lines = [
        f"Saving: {result.saving:,.2f}{share} over {_steps(len(steps))}, with {units} "
        f"storage unit{'s' * (units != 1)}.\n",
        *_columns(rows),
    ]
    if own := result.own_control:
        lines.append(
            "\nUnder the circuit's own control, its storage gives a cost "
            f"of {own['cost']:,.2f}, a peak of "
            f"{own['peak_kw']:,.1f} kW,\nand a change in stored energy of "
            f"{own['energy_gained_kwh']:+,.1f} kWh."
        )
    if (proof := result.certificate) is not None:
        shares = zip((proof.gap_of_cost, proof.gap_of_saving), ("cost", "saving"))
        said = "".join(
            f", {100 * share:.2g} % of the {of}" for share, of in shares if share is not None
        )
        given = f" It holds where {' and '.join(proof.conditions)}." if proof.conditions else ""
        lines.append(
            "\n"
            + fill(
                f"Lower bound ({proof.relaxation}): {proof.lower_bound:,.2f}. "
                f"The gap is {proof.gap:,.4g}{said}.{given}",
                WIDTH,
            )
        )
    if any(unit.degradation for unit in result.study.storage):
        lines += _listed(
            "Life until 80 % of the capacity is left",
            [
                f"{row.Index}: {row.life_years:.1f} years, {row.life_cycles:,.0f} full cycles."
                for row in lifetime(result).itertuples()
            ],
        )
    if "rank" in steps:
        lines.append(
            f"\nThe relaxation has rank one in {(steps['rank'] == 1).sum()} "
            f"of {_steps(len(steps))}."
        )
    verdict = result.validation
    if verdict and result.study.formulation != "ac":
        lines.append(
            f"\nThese are the {result.study.formulation} model's figures. "
            f"In {verdict.engine} the schedule costs {verdict.cost:,.2f}."
        )
    lines += _listed("Limits still broken", remaining)
    lines += _listed("Notes", (*result.notes, *(verdict.notes if verdict else ())))
    return "\n".join([*lines, *(_verdict(verdict) if verdict else ())])


def _verdict(verdict: Validation) -> Iterator[str]:
    if verdict.live is not None:
        yield from _live(verdict.live)
    if verdict.passed:
        yield (
            f"\nValidation passed: {verdict.engine} agrees within "
            f"{verdict.max_voltage_error_pu:.1e} pu at every node and step."
        )
    yield from _listed(f"Validation FAILED in {verdict.engine}", verdict.failures)


def _live(live: LiveRun) -> Iterator[str]:
    broken: pd.DataFrame = live.limits[live.limits.steps_broken > 0]
    items = [
        f"They {'do' if live.agrees else 'differ from'} what the plan assumed; "
        f"the cost is {live.cost:,.2f}.",
        "Tap and capacitor operations: "
        f"{live.operations_without_storage} without storage, {live.operations} with it.",
        *(
            f"{_LIMIT_NAMES[row.Index]}: {_reading(row)}, worst at {row.place} in step {row.step}."
            for row in broken.itertuples()
        ),
    ]
    if broken.empty:
        items.append("Every limit holds.")
    if live.unsettled_steps:
        items.append(f"They hunt at {_steps(live.unsettled_steps)}.")
    yield from _listed("With the feeder's controls live", items)


def describe_comparison(table: pd.DataFrame) -> str:
    rows = [
        [
            "Formulation",
            "Its own cost",
            "True cost",
            "Voltage error",
            "Solve",
            "Limits truly broken",
        ]
    ]
    rows += [
        [
            row.Index,
            f"{row.cost:,.2f}",
            f"{row.true_cost:,.2f}",
            f"{row.max_voltage_error_pu:.1e} pu",
            f"{row.seconds:.1f} s",
            row.broken_limits or "none",
        ]
        for row in table[table.failure == ""].itertuples()
    ]
    failures = [f"{name}: {said}" for name, said in table.failure.items() if said]
    return "\n".join([*_columns(rows), *_listed("Without a result", failures)])


def describe_value(value: ValueFunction) -> str:
    fits = zip(value.weather, value.gamma, value.beta, value.r_squared)
    rows = [
        ["Weather", "Gamma, per MWh", "Beta", "R squared"],
        *([f"{x:.4g}" for x in fit] for fit in fits),
    ]
    return "\n".join(
        [f"After {value.iterations} iterations:", *_columns(rows), *_listed("Notes", value.notes)]
    )


def describe_check(check: Check) -> str:
    return "\n".join(
        [
            f"{check.feeder}: {check.buses} buses, {check.nodes} nodes.",
            f"Largest voltage difference from {check.engine}: "
            f"{check.max_voltage_error_pu:.1e} pu, at node {check.worst_node}.",
            *_listed("Notes", check.notes),
            *_listed("Not supported", check.unsupported),
            f"\nCheck {'passed' if check.passed else 'FAILED'}.",
        ]
    )
