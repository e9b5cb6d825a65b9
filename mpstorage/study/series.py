"""Finding and replacing the values of a study that may vary by step."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from mpstorage.study.fields import Section
from mpstorage.study.schema import Study

_KEYS = {
    "profiles": ("load_scale", "pv_scale", "price", "export_price", "cost_scale", "elements"),
    "forecast": ("load_scale", "pv_scale", "price", "export_price", "cost_scale", "elements"),
    "operation": ("pv_band",),
    "weather": ("series",),
    "limits": ("import_kw", "export_kw"),
    "storage": ("external_kw", "external_kvar", "status"),
    "generator": ("min_kw", "max_kw", "price", "quadratic_price"),
    "shedding": ("price",),
}


class Stated(NamedTuple):
    place: str
    value: Any


def _stated(table: str, section: Section) -> dict[str, Any]:
    return {k: v for k, v in section.given().items() if k in _KEYS[table] and v is not None}


def each_series(study: Study) -> Iterator[Stated]:
    for table in _KEYS:
        part = getattr(study, table) or ()
        for number, section in enumerate(part if isinstance(part, tuple) else (part,), 1):
            place = f"{table}."
            if isinstance(part, tuple):
                place = (
                    f'{table} "{section.name}": ' if section.name else f"{table} number {number}: "
                )
            for key, value in _stated(table, section).items():
                if isinstance(value, dict):
                    yield from (Stated(f'{place}{key} "{name}"', v) for name, v in value.items())
                else:
                    yield Stated(place + key, value)


def with_series(study: Study, change: Callable[[Any], Any]) -> Study:
    def changed(table: str, section: Section) -> Section:
        values = {
            key: {name: change(v) for name, v in value.items()}
            if isinstance(value, dict)
            else change(value)
            for key, value in _stated(table, section).items()
        }
        return section.replace(**values) if values else section

    parts = {table: getattr(study, table) for table in _KEYS if study.given().get(table)}
    return study.replace(
        **{
            table: tuple(changed(table, s) for s in part)
            if isinstance(part, tuple)
            else changed(table, part)
            for table, part in parts.items()
        }
    )
