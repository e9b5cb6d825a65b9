"""Numbers as spreadsheets in any locale write them."""

import math
import re
from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np

from mpstorage.errors import InputError
from mpstorage.formats.tables.cells import Cells, is_blank
from mpstorage.formats.text import folded
from mpstorage.network.arrays import Reals

_DECORATION = re.compile(r"""^=?["']|"$|[$€£¥\u200b\u200e\u200f]""")
_SPACED_GROUPS = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
_TRUTH = {"true": "1", "false": "0"}
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}%?")
_WITH_MARK = {
    mark: re.compile(
        rf"[+-]?(?=\D?\d)(\d*|[1-9]\d{{0,2}}([{group}]\d{{2,3}})*[{group}]\d{{3}})([{mark}]\d*)?(e[+-]?\d+)?%?"
    )
    for mark, group in (".,", ",.")
}


def _plain(cell: str) -> str:
    text = _DECORATION.sub("", folded(cell)).replace("\u2212", "-").replace("\u2013", "-").strip()
    return _TRUTH.get(text) or _SPACED_GROUPS.sub("", text).replace(" %", "%")


def looks_numeric(cell: str) -> bool:
    return any(form.fullmatch(_plain(cell)) for form in _WITH_MARK.values())


def _marks_shown(cells: Cells, position: int) -> Iterator[str]:
    """The decimal mark of each cell that can be read one way only."""
    for cell in cells.column(position):
        if isinstance(cell, str):
            fitting = [mark for mark, form in _WITH_MARK.items() if form.fullmatch(_plain(cell))]
            if len(fitting) == 1 and fitting[0] in cell:
                yield fitting[0]


def decimal_mark(cells: Cells, position: int) -> str | None:
    """What the column shows, or else the rest of the table."""
    for column in (position, *range(len(cells.header))):
        if mark := next(_marks_shown(cells, column), None):
            return mark
    return None


def read_numbers(cells: Cells, position: int, decimal: str | None) -> Reals:
    mark = decimal or decimal_mark(cells, position)
    values = np.empty(len(cells.rows))
    for index, cell in enumerate(cells.column(position)):
        try:
            values[index] = _number(cell, mark, cells.comma_separated)
        except ValueError as error:
            name = cells.header[position]
            raise InputError(f'{cells.place(index)}, column "{name}": {error}') from None
    return values


def _number(cell: Any, mark: str | None, comma_separated: bool) -> float:
    if is_blank(cell):
        raise ValueError("the value is missing. Fill in the gap; it is never taken as zero.")
    if isinstance(cell, Real | np.bool_):
        value = float(cell)
    else:
        text = _plain(str(cell))
        if mark is None and _EITHER_WAY.fullmatch(text) and not (comma_separated and "." in text):
            raise ValueError(
                f'"{cell}" may have a decimal mark or a thousands separator. Set profiles.decimal '
                'to "." or ",".'
            )
        mark = mark or "."
        if not _WITH_MARK[mark].fullmatch(text):
            raise ValueError(
                f'"{str(cell)[:40]}" is not a number with "{mark}" as its decimal mark. Write a '
                "plain number, or delete the row if it is a note or a total."
            )
        digits = text.replace("," if mark == "." else ".", "").replace(",", ".")
        value = float(digits[:-1]) / 100 if digits.endswith("%") else float(digits)
    if not math.isfinite(value):
        raise ValueError(f"{value} is not a finite number. Replace it.")
    return value
