"""Seeded random feeders of any size, as OpenDSS scripts, for benchmarks and property tests."""

import numpy as np

KINDS = ("radial", "meshed", "four-wire", "delta")
_THREE_WIRES = (
    "nphases=3 rmatrix=[0.3|0.1 0.31|0.1 0.1 0.3] xmatrix=[0.65|0.3 0.64|0.25 0.28 0.66] "
    "cmatrix=[9|-3 10|-1 -2 9]"
)
_FOUR_WIRES = (
    "nphases=4 rmatrix=[0.4|0.05 0.4|0.05 0.05 0.4|0.05 0.05 0.05 0.45] "
    "xmatrix=[0.75|0.6 0.75|0.55 0.6 0.75|0.55 0.55 0.6 0.75] cmatrix=[0|0 0|0 0 0|0 0 0 0]"
)


def total_kw(kind: str) -> float:
    return 90.0 if kind == "four-wire" else 3000.0


def feeder_script(kind: str, buses: int, seed: int, models: tuple[int, ...] = (1,)) -> str:
    """Buses b1 to b<buses>, each with a load. Total load and voltage drop hardly vary with size."""
    random, low, delta = np.random.default_rng(seed), kind == "four-wire", kind == "delta"
    kv, wires = (0.4, ".1.2.3.4") if low else (12.47, ".1.2.3")
    lines = [
        "Clear",
        "New Circuit.generated basekv=33 pu=1.03 bus1=grid mvasc3=400 mvasc1=350",
        f"New Transformer.station buses=[grid b0{wires}] conns=[delta "
        f"{'delta' if delta else 'wye'}] "
        f"kvs=[33 {kv}] kvas=[{2 * total_kw(kind)} {2 * total_kw(kind)}] xhl=4 %loadloss=1",
        f"New LineCode.wire units=km normamps=300 {_FOUR_WIRES if low else _THREE_WIRES}",
    ]
    parents = [int(random.integers(3 * bus // 4, bus + 1)) for bus in range(buses)]
    depth = [0]
    for parent in parents:
        depth.append(depth[parent] + 1)
    span_km = (0.4 if low else 11.0) / max(depth)
    links = [(parent, bus) for bus, parent in enumerate(parents, 1)]
    if kind == "meshed":
        links += [tuple(random.choice(buses + 1, 2, replace=False)) for _ in range(1 + buses // 20)]
    for number, (one, other) in enumerate(links, 1):
        lines.append(
            f"New Line.l{number} bus1=b{one}{wires} bus2=b{other}{wires} linecode=wire "
            f"length={span_km * random.uniform(0.5, 1.5):.6g} units=km"
        )
    for bus in range(1, buses + 1):
        phase = 1 + (bus + int(random.random() < 0.25)) % 3
        back = 1 + phase % 3 if delta else 4 if low else 0
        lines.append(
            f"New Load.d{bus} phases=1 bus1=b{bus}.{phase}.{back} "
            f"kv={kv if delta else kv / 3**0.5:.6g} "
            f"kw={total_kw(kind) / buses * random.uniform(0.6, 1.4):.6g} "
            f"pf={random.uniform(0.9, 0.99):.3f} "
            f"model={random.choice(models)} zipv=[0.3 0.3 0.4 0.5 0.2 0.3 0]"
        )
    if low:
        lines += [
            f"New Reactor.earth{b} phases=1 bus1=b{b}.4 bus2=b{b}.0 r={r} x=0"
            for b, r in ((0, 1), (buses, 15))
        ]
    return "\n".join([*lines, f"Set VoltageBases=[33 {kv}]", "CalcVoltageBases", ""])


def day(steps: int) -> tuple[list[float], list[float]]:
    """A load scale and a price for one day, in which no two steps are alike."""
    hour = (np.arange(steps) + 0.5) * 24 / steps
    load = 0.45 + 0.2 * np.exp(-(((hour - 8) / 2) ** 2)) + 0.55 * np.exp(-(((hour - 19) / 3) ** 2))
    return (load + 0.02 * np.sin(hour)).tolist(), (160 * load - 30 + 3 * np.cos(hour)).tolist()


def year(steps: int, days: int = 365) -> tuple[list[float], list[float]]:
    """Such days one after another, with seasons, weekends and weather to lower their load."""
    random, (load, _) = np.random.default_rng(0), day(steps // days)
    date = np.arange(steps) * days / steps
    weather = np.interp(date, np.arange(0, days + 3, 3), random.random(len(range(0, days + 3, 3))))
    share = 0.8 + 0.1 * np.cos(2 * np.pi * date / 365) + 0.1 * weather - 0.05 * (date % 7 >= 5)
    scale = np.tile(load, days) * share
    return scale.round(4).tolist(), (160 * scale - 25 + random.normal(0, 3, steps)).round(
        2
    ).tolist()
