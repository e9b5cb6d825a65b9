"""A part of a case runs in OpenDSS as those steps of the whole do."""

import numpy as np
import pytest

import mpstorage as mps
from mpstorage.case import parts
from mpstorage.case.parts import part
from mpstorage.resolve.settle import resolve
from mpstorage.simulation.opendss.replay import simulate

STEPS = 36
# The sun dwells between cut-out and cut-in, both with the inverter on and with it off.
SCRIPT = """
New Circuit.c basekv=12.47 MVAsc3=200 MVAsc1=180
New Loadshape.town npts=8 interval=1.5 mult=[.3 .6 1 .8 .4 .9 .5 .7]
New Loadshape.sun npts=12 interval=1 mult=[0 .3 .3 .3 .9 .3 .3 .3 0 .3 .6 0]
New Transformer.reg phases=3 buses=[sourcebus head] kvs=[12.47 12.47] kvas=[9000 9000] xhl=.1
New RegControl.reg transformer=reg winding=2 vreg=122 band=3 ptratio=60 R=6 X=6 ctprim=300
New Line.l bus1=head bus2=town r1=2 x1=3 r0=4 x0=8 c1=0 c0=0
New Load.town bus1=town kv=12.47 kW=2500 pf=.9 daily=town vminpu=.7
New Load.mill bus1=town kv=12.47 kW=600 pf=.9 vminpu=.7
New Capacitor.c bus1=town kv=12.47 kvar=300
New CapControl.c capacitor=c element=line.l type=current ctratio=1 on=130 off=75
New PVSystem.pv bus1=town kv=12.47 kVA=500 Pmpp=500 daily=sun %cutin=50 %cutout=10
Set voltagebases=[12.47]
CalcVoltageBases
"""


@pytest.fixture
def case(tmp_path):
    (tmp_path / "f.dss").write_text(SCRIPT)
    profiles = {"elements": {"load.mill": np.cos(np.arange(STEPS)) ** 2}}
    return resolve(
        mps.Study(
            feeder=tmp_path / "f.dss",
            horizon={"steps": STEPS, "step_minutes": 60},
            profiles=profiles,
        )
    )


@pytest.mark.parametrize("first", [2, 5, 7, 9, 26, 30])
def test_a_part_goes_on_from_the_settings_before_it(case, first):
    whole = simulate(case, None, live=True)
    assert all(np.ptp(settings, axis=0).any() for settings in whole.positions.settings.values())
    start = {name: settings[first - 1] for name, settings in whole.positions.settings.items()}
    rest = simulate(part(case, range(first, STEPS)), None, live=True, start=start)
    for name, settings in whole.positions.settings.items():
        assert rest.positions.settings[name].tolist() == settings[first:].tolist()
    assert rest.extremes.source_kva == pytest.approx(whole.extremes.source_kva[first:], abs=1e-3)


def test_a_run_is_the_same_piece_by_piece_and_without_measuring(case, monkeypatch):
    whole = simulate(case, None, live=True)
    monkeypatch.setattr(parts, "PIECE_NODE_STEPS", 1)
    cut, bare = (simulate(case, None, live=True, measure=measure) for measure in (True, False))
    assert cut.extremes.v_min_pu.tolist() == whole.extremes.v_min_pu.tolist()
    assert cut.extremes.lowest_pu.tolist() == whole.extremes.lowest_pu.tolist()
    for name, settings in whole.positions.settings.items():
        assert bare.positions.settings[name].tolist() == settings.tolist()
        held = {id(admittance) for admittance in bare.positions.admittance[name]}
        assert len(held) == len(np.unique(settings, axis=0))
