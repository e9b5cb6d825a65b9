"""Load allocation: scaling loads until the source gives what was measured at the feeder's head."""

import numpy as np

from mpstorage.case.assembly import build_case
from mpstorage.case.case import Case
from mpstorage.errors import InputError, PowerFlowError, amount, counted
from mpstorage.feeder.interface import Positions
from mpstorage.io.meters.names import loads_of
from mpstorage.network.arrays import Phasors
from mpstorage.study.meters import PORT, Meters, Powers
from mpstorage.study.schema import Study

TOLERANCE = 1e-7  # of the head's peak
MOST_ITERATIONS, MOST_CONTROL_ROUNDS = 30, 5


def allocated(study: Study, notes: list[str]) -> Study:
    """A settled study whose loads are all in `meters.powers`. The head was measured with storage
    idle, and without what the study adds."""
    asked = study.meters
    today = study.replace(
        added=(), meters=Meters(powers=asked.powers) if asked.powers else Meters()
    )
    case = build_case(today)
    known = dict(zip(asked.powers.names, asked.powers.kva)) if asked.powers else {}
    loads = [
        load for load in loads_of(case.feeder) if load.name in case.power and load.name not in known
    ]
    free = [load.name for load in loads if load.status != "fixed"] or [load.name for load in loads]
    rows = known | {name: case.power[name] for name in free}
    scaled = np.isin(list(rows), free or list(rows))
    base = np.array(list(rows.values()), complex).reshape(-1, case.steps)
    whole = scaled & np.array([PORT not in name for name in rows], bool)
    total = base[whole].sum(axis=0)
    kw, kvar = (
        np.broadcast_to(head or 0.0, case.steps) for head in (asked.head_kw, asked.head_kvar)
    )
    reactive = asked.head_kvar is not None
    if (idle := total.real <= 0).any():
        raise InputError(
            f"meters.head_kw: at step {np.argmax(idle)} the loads to be scaled draw nothing, so no "
            "factor meets the head. Give them a shape above zero."
        )

    def powers(factor: Phasors) -> Powers:
        """Its real part scales the loads. The other adds kvar, in proportion to their kW."""
        kva = base.copy()
        kva[scaled] = base[scaled] * factor.real + 1j * factor.imag * base[scaled].real
        return Powers(tuple(rows), kva)

    def with_factor(factor: Phasors) -> Case:
        return build_case(today.replace(meters=Meters(powers=powers(factor))), within=case)

    def correction(source: Phasors, gain: Phasors | float) -> Phasors:
        more = (kw - source.real) / total.real * gain
        return more + 1j * reactive * ((kvar - source.imag) * gain - more * total.imag) / total.real

    def miss(source: Phasors) -> float:
        return float(np.abs(kw - source.real + 1j * reactive * (kvar - source.imag)).max())

    def matched(factor: Phasors, positions: Positions) -> tuple[Phasors, float]:
        gain, before = np.ones(case.steps), None
        for _ in range(MOST_ITERATIONS):
            scaled_case = with_factor(factor).with_positions(positions)
            source = scaled_case.measurements.read_flow(scaled_case.usual_flow).source_kva
            if miss(source) <= allowed:
                break
            if before is not None:  # the secant method, step by step
                asked_kw, got_kw = (factor - before[0]).real * total.real, (source - before[1]).real
                moved = np.abs(got_kw) > allowed
                gain[moved] = (asked_kw[moved] / got_kw[moved]).clip(0.3, 1.5)
            before, factor = (factor, source), factor + correction(source, gain)
        return factor, miss(source)

    allowed = TOLERANCE * max(float(np.abs(kw).max()), 1.0)
    factor, left = (
        1 + correction(sum(case.power.values(), np.zeros(case.steps, complex)), 1.0),
        np.inf,
    )
    try:
        for _ in range(MOST_CONTROL_ROUNDS):
            positions, source = _controls(with_factor(factor))
            if source is not None and (left := miss(source)) <= 100 * allowed:
                break
            factor, left = matched(factor, positions)
            if source is None:
                break
        else:
            left = miss(_controls(with_factor(factor))[1])  # type: ignore[arg-type]
    except PowerFlowError:
        raise InputError(
            f"meters.head_kw: the feeder has no power flow that supplies its {amount(kw.max())} "
            "kW. "
            "Check its unit."
        ) from None
    if factor.real.min() < 0:
        step = int(np.argmax(factor.real < 0))
        raise InputError(
            f"meters.head_kw: at step {step} it is {amount(kw[step])} kW, less than the feeder "
            "takes with the loads to be scaled at zero. Check its unit, its sign and its times, "
            "and that the feeder has all its generation."
        )
    notes.append(
        f"To meet meters.head_kw{' and head_kvar' * reactive}, {counted(int(whole.sum()), 'load')} "
        f"{'without' if free else 'with'} a meter are scaled by {factor.real.min():.4g} to "
        f"{factor.real.max():.4g}. With storage idle, the source is within {left:.2g} kVA of it."
    )
    kept = {key: value for key, value in asked.given().items() if key == "scale"}
    return study.replace(meters=kept | {"powers": powers(factor)})


def _controls(case: Case) -> tuple[Positions, Phasors | None]:
    """Where the feeder's controls go, and the source's power then. Only OpenDSS can say."""
    if not (case.switched or case.followed):
        return Positions(), None
    from mpstorage.simulation.opendss.replay import simulate

    run = simulate(case, None, live=True).require_solution("at the head's power")
    return run.positions, run.extremes.source_kva
