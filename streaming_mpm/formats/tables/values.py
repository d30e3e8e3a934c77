"""Columns as numbers and as ids."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streaming_mpm.formats.tables.body import Text
from streaming_mpm.formats.tables.sheet import Sheet
from streaming_mpm.formats.tables.spelling import (
    ABSENT,
    decimal_mark_of,
    decimal_marks,
    number,
    plain_number,
)
from streaming_mpm.model.arrays import NONE, Floats, Ints
from streaming_mpm.model.errors import show


def read_numbers(sheet: Sheet, columns: Sequence[int], kind: str) -> Floats:
    """Read columns as numbers, NaN where absent. `kind` is `cost`, `degrees` or `position`.

    A position spelt NaN is absent, but such a cost is refused: it is a failed calculation.
    """
    texts = {k: cells for k in columns if isinstance(cells := sheet.columns[k], Text)}
    mark = sheet.options.decimal or _decimal_mark(sheet, texts, kind)
    table = np.empty((len(sheet), len(columns)))
    for at, k in enumerate(columns):
        table[:, at] = _parsed(sheet, k, mark, kind) if k in texts else sheet.columns[k]
    return table


def _decimal_mark(sheet: Sheet, texts: dict[int, Text], kind: str) -> str:
    """Find the decimal mark. If every number is like 1,234, go by convention or ask the user."""
    mark = decimal_mark_of(value for text in texts.values() for value in text.values)
    if mark is not None:
        return mark
    for column, text in texts.items():
        for code, value in enumerate(text.values):
            if re.search(r"[.,]", value) and "." in decimal_marks(value):
                mark = "." if "." in value else ","
                if kind == "degrees" or (mark == "." and sheet.dialect.separator != ";"):
                    return mark
                problem = (
                    f"in {show(value)}, the mark could be decimal or could group thousands; "
                    "give the decimal mark with --decimal . or --decimal ,"
                )
                if sheet.dialect.separator != ";" or _has_plain_integers(texts):
                    raise sheet.error(text.first_row(code), column, problem, "ambiguous")
                sheet.note(f"read the mark in {show(value)} as decimal; --decimal says otherwise")
                return mark
    return "."


def _has_plain_integers(texts: dict[int, Text]) -> bool:
    return any(value.isdigit() for text in texts.values() for value in text.values)


def _parsed(sheet: Sheet, column: int, mark: str, kind: str) -> Floats:
    text = sheet.text(column)
    values = np.full(len(text.values), np.nan)
    for code, cell in enumerate(text.values):
        if cell.lower() in ABSENT:
            continue
        value = plain_number(cell, mark)
        if value is None:
            value = number(cell, mark)
        if value is None or (kind == "cost" and value != value):
            problem = f"{show(cell)} is not a number"
            if decimal_mark_of([cell]):
                problem += f" with the decimal mark '{mark}'; use one mark, or give --decimal"
            elif kind == "cost":
                problem += "; leave the cell empty to forbid the pair"
                if not any(map(decimal_marks, text.values)):
                    problem += ", or delete the column if it holds remarks and not costs"
            raise sheet.error(text.first_row(code), column, problem, "bad_number")
        values[code] = value
    return values[text.codes]


class Labels(NamedTuple):
    """Ids in their natural order, which the order of the rows cannot change."""

    codes: Ints
    """This gives each cell's position in `names`, or NONE if it is empty."""
    names: list[str]

    def named(self, codes: Ints) -> list[str]:
        names = self.names
        return [names[code] for code in codes.tolist()]


def read_labels(sheet: Sheet, *texts: Text) -> list[Labels]:
    """Read columns that share one set of ids. An id is text, whatever it looks like."""
    cleaned = [[_clean(value) for value in text.values] for text in texts]
    distinct = set().union(*cleaned) - {""}
    if distinct and all(re.fullmatch(r"\d+\.0", name) for name in distinct):
        sheet.note(f"read ids such as {show(min(distinct))} without their '.0'")
        cleaned = [[value.removesuffix(".0") for value in values] for values in cleaned]
        distinct = {name.removesuffix(".0") for name in distinct}
    sheet.limits.check("id_length", max(map(len, distinct), default=0), "an id in the table")
    names = sorted(distinct, key=natural)
    _mention_lookalikes(sheet, names)
    position = {name: k for k, name in enumerate(names)} | {"": NONE}
    return [
        Labels(np.array([position[value] for value in values], np.int64)[text.codes], names)
        for text, values in zip(texts, cleaned, strict=True)
    ]


def natural(name: str) -> tuple[str, str]:
    """Return a sort key under which bus-9 comes before bus-10."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), name), name


def _clean(cell: str) -> str:
    return cell if cell.isascii() else unicodedata.normalize("NFC", cell).replace("\xa0", " ")


def _mention_lookalikes(sheet: Sheet, names: list[str]) -> None:
    seen: dict[str, str] = {}
    for name in names:
        other = seen.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)
        if other != name:
            sheet.note(f"{show(other)} and {show(name)} look alike, but are read as two ids")
            return
