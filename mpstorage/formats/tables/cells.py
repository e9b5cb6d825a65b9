"""The cells of a profile table, from its header row down."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, pairwise
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from mpstorage.errors import InputError, some, suggestion
from mpstorage.formats.text import MEGABYTE, folded, read_bytes, read_text

MOST_MEGABYTES = 256
MOST_ROWS = 1_100_000
MOST_TITLE_ROWS = 100
DELIMITERS = (";", "\t", ",", "|", " ")  # a table of one column is split by the first

Row: TypeAlias = tuple[int, list[Any]]  # its number, and its cells


@dataclass(frozen=True)
class Cells:
    source: str
    row_word: str  # "line" or "row"
    header: list[str]
    rows: list[Row]
    comma_separated: bool = False
    guessed_encoding: bool = False

    def place(self, index: int) -> str:
        return f"{self.source}, {self.row_word} {self.rows[index][0]}"

    def column(self, position: int) -> list[Any]:
        return [cells[position] if position < len(cells) else "" for _, cells in self.rows]

    def position(self, name: str) -> int:
        found = [i for i, own in enumerate(self.header) if own == name]
        found = found or [i for i, own in enumerate(self.header) if _key(own) == _key(name)]
        found = found or [i for i, own in enumerate(self.header) if bare(own) == _key(name)]
        if len(found) > 1:
            raise InputError(
                f'{self.source}: {len(found)} columns are called "{name}". Rename one.'
            )
        if not found:
            remedy = suggestion(name, filter(None, self.header))
            if any("\ufffd" in own or not own.isascii() for own in self.header):
                remedy += " If its letters look wrong, set profiles.encoding."
            raise InputError(f'{self.source}: there is no column "{name}". {remedy}')
        return found[0]


def _key(name: str) -> str:
    return folded(name.lstrip("#").replace("_", " "))


def bare(name: str) -> str:
    """A column's name without its case and without a unit in brackets."""
    return _key(re.sub(r"\s*[(\[].*[)\]]\s*$", "", name))


def is_blank(cell: Any) -> bool:
    return not cell.strip() if isinstance(cell, str) else bool(pd.isna(cell))


def from_frame(frame: pd.DataFrame) -> Cells:
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    header, rows = [str(name) for name in frame.columns], frame.to_numpy(object).tolist()
    if isinstance(frame.index, pd.DatetimeIndex):
        header, rows = ["timestamp", *header], [[t, *row] for t, row in zip(frame.index, rows)]
    return Cells("profiles.table", "row", header, list(enumerate(rows)))


def from_file(path: Path, wanted: Sequence[str], sheet: str | None, encoding: str | None) -> Cells:
    """The header is the first row that names the most of the wanted columns."""
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        return _from_workbook(path, wanted, sheet)
    if path.suffix.lower() in (".xls", ".ods", ".numbers"):
        raise InputError(f"{path}: this kind of workbook cannot be read. Save it as xlsx or CSV.")
    if sheet is not None:
        raise InputError(f"{path}: a text file has no sheets. Remove profiles.sheet.")
    text, guessed = read_text(path, MOST_MEGABYTES, encoding)
    hint = re.match(r'"?sep=(.)"?[;,\t]*\n', text, re.IGNORECASE)
    try:
        scores = {
            delimiter: _header(list(islice(_split(text, delimiter), MOST_TITLE_ROWS)), wanted)[1]
            for delimiter in ((hint[1],) if hint else DELIMITERS)
        }
        best = max(scores, key=lambda d: (scores[d][0], scores[d][1] * (d != " ")))
        rows = list(islice(_split(text, best), MOST_ROWS + 1))
    except csv.Error as error:
        raise InputError(f"{path}: not a CSV file ({error}). Check its quotes.") from None
    cells = _below_header(str(path), "line", rows, wanted)
    return replace(cells, comma_separated=best == ",", guessed_encoding=guessed)


def _split(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        yield reader.line_num, cells


def _header(rows: list[Row], wanted: Sequence[str]) -> tuple[int, tuple[int, int]]:
    """The best header's index, with how many wanted names and how many cells it has."""
    names = {_key(name) for name in wanted}
    named = [[_name(cell) for cell in cells if not is_blank(cell)] for _, cells in rows]
    scores = [(len(names & {*map(_key, own), *map(bare, own)}), len(own)) for own in named]
    best = max(range(len(rows)), key=scores.__getitem__, default=0)
    return best, scores[best] if rows else (0, 0)


def _name(cell: Any) -> str:
    return "" if is_blank(cell) else str(cell).strip()


def _below_header(source: str, row_word: str, rows: list[Row], wanted: Sequence[str]) -> Cells:
    if len(rows) > MOST_ROWS:
        raise InputError(f"{source}: the table has more than {MOST_ROWS:,} rows. Shorten it.")
    at, _ = _header(rows[:MOST_TITLE_ROWS], wanted)
    filled = [
        (number, cells)
        for number, cells in rows[at + 1 :]
        if not all(map(is_blank, cells)) and not re.match(r"\s*#(\s|$)", str(cells[0]))
    ]
    if not filled:
        raise InputError(f"{source}: the table has no rows of values. Add a header and the rows.")
    header = [_name(cell) for cell in rows[at][1]]
    while header and not header[-1]:
        header.pop()
    found = Cells(source, row_word, header, filled)
    for index, (_, cells) in enumerate(filled):
        if row_word == "line" and not all(map(is_blank, cells[len(rows[at][1]) :])):
            raise InputError(
                f"{found.place(index)}: it has {len(cells)} cells, but the header has "
                f"{len(header)}. If the numbers have decimal commas, separate them with semicolons."
            )
    strides = [after[0] - before[0] for before, after in pairwise(filled)]
    if sum(map(bool, header)) == 1 and len(set(strides)) > 1:
        raise InputError(
            f"{found.place(strides.index(max(strides)))}: an empty {row_word} follows, which in "
            "a single column is a gap. Fill it in, or delete it."
        )
    return found


def _from_workbook(path: Path, wanted: Sequence[str], sheet: str | None) -> Cells:
    import openpyxl

    raw = io.BytesIO(read_bytes(path, MOST_MEGABYTES))
    try:
        with zipfile.ZipFile(raw) as archive, warnings.catch_warnings():
            if sum(item.file_size for item in archive.infolist()) > 4 * MOST_MEGABYTES * MEGABYTE:
                raise InputError(
                    f"{path}: the workbook unpacks to more than 1 GB. Save the sheet as CSV."
                )
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
            book = openpyxl.load_workbook(raw, read_only=True, data_only=True)
            page = _sheet(path, book, wanted, sheet)
            rows = _sheet_rows(page, MOST_ROWS + 1)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in many ways
        raise InputError(
            f"{path}: not a readable workbook ({error}). Save it again as xlsx."
        ) from None
    return _below_header(f'{path}, sheet "{page.title}"', "row", rows, wanted)


def _sheet_rows(page: Any, most: int) -> list[Row]:
    page.reset_dimensions()
    return list(enumerate(map(list, islice(page.iter_rows(values_only=True), most)), 1))


def _sheet(path: Path, book: Any, wanted: Sequence[str], name: str | None) -> Any:
    pages = book.worksheets
    if name is not None:
        if found := [page for page in pages if folded(page.title) == folded(name)]:
            return found[0]
        raise InputError(f'{path}: there is no sheet "{name}". {suggestion(name, book.sheetnames)}')
    scores = [_header(_sheet_rows(page, MOST_TITLE_ROWS), wanted)[1][0] for page in pages]
    best = [page for page, score in zip(pages, scores) if score == max(scores)]
    if len(best) > 1 and max(scores):
        titles = some(f'"{page.title}"' for page in best)
        raise InputError(f"{path}: the sheets {titles} all fit. Choose one with profiles.sheet.")
    return best[0]
