"""How people and spreadsheets spell one cell."""

import re
import unicodedata
from collections.abc import Iterable

ABSENT = frozenset({"", "-", "–", "\u2014", "na", "n/a", "null", "none", "\\n"})
"""These cells, in lower case, stand for no value."""
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d\d\d?)*\{mark}\d{{3}}") for mark in ".,"
}
_OTHER_MARK = {".": ",", ",": "."}
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.ASCII)
_CURRENCY = re.compile(r"[$€£¥₹]")
_GROUP_SPACE = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")


def decode_western(raw: bytes) -> str | None:
    """Decode UTF-8, or else Windows-1252 if that gives accented words. Otherwise return None."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")
    unusual = {letter for letter in text if not letter.isascii() and not letter.isalpha()}
    is_plausible = unusual <= set("\xa0°€£–\u2019") and not re.search(rb"[\x80-\xff]{3}", raw)
    is_word = re.search(r"[A-Za-z0-9]", text) is not None or len(text) == 1
    return text if is_plausible and is_word else None


def tidy_number(cell: str) -> str:
    """Remove currency signs and grouping spaces, and write any minus as a leading hyphen."""
    text = unicodedata.normalize("NFKC", cell[:400]).lower().replace("\u2212", "-")
    text = _GROUP_SPACE.sub("", _CURRENCY.sub("", text).replace("∞", "inf")).strip()
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1].strip()
    return "-" + text[:-1] if len(text) > 1 and text.endswith("-") else text.removesuffix("°")


def decimal_mark_of(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of the first cell that can be read in only one way."""
    marked = (decimal_marks(cell) for cell in cells if "." in cell or "," in cell)
    return next((marks[0] for marks in marked if len(marks) == 1), None)


def decimal_marks(cell: str) -> list[str]:
    """Return the decimal marks under which a cell is a number. There are none for other text."""
    return [mark for mark in ".," if number(cell, mark) is not None]


def is_number(cell: str) -> bool:
    """Say whether a cell could stand in a column of numbers. An empty one could."""
    return cell.lower() in ABSENT or bool(decimal_marks(cell))


def number(cell: str, mark: str) -> float | None:
    """Parse a number however it is spelt, or return None."""
    return plain_number(tidy_number(cell), mark)


def plain_number(text: str, mark: str) -> float | None:
    """Parse a tidied number, or return None. The mark that is not `mark` may group thousands."""
    whole, point, fraction = text.partition(mark)
    group = _OTHER_MARK[mark]
    if group in whole and _GROUPED[group].fullmatch(whole):
        whole = whole.replace(group, "")
    elif group in text:
        return None
    plain = whole + "." * len(point) + fraction
    return float(plain) if _NUMBER.fullmatch(plain) else None
