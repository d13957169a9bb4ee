"""Parses numbers and dates as people write them, and refuses those that are ambiguous."""

import re
from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache

BLANKS = {"", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", "-", "--", "–", "—"}
YEAR = re.compile(r"(?<!\d)(?:19|20)\d\d(?!\d)")  # within a name or a label

MONTHS = {
    name: number
    for number, names in enumerate(
        [
            *("jan ene", "feb fev", "mar", "apr abr", "may mai", "jun"),
            *("jul", "aug ago", "sep set", "oct out", "nov", "dec dez dic"),
        ],
        start=1,
    )
    for name in names.split()
}
_TIME = re.compile(
    r"(?:[t\s]|,\s)+\d{1,2}:\d\d(:\d\d([.,]\d+)?)?\s*([ap]m)?\s*(z|utc|[+-][\d:]+)?$"
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_SPACED = re.compile(r"(?<=\d)[ \xa0\u202f'’](?=\d{3}(?!\d))")


class CellError(ValueError):
    """A cell cannot be parsed. The caller adds the file and the line to the message."""

    def __init__(self, cell: str, problem: str) -> None:
        super().__init__(problem)
        self.cell = cell


@lru_cache(2**16)  # the columns of a wide table hold the same numbers
def read_number(cell: str, decimal: str) -> float | None:
    """Parse a number with this decimal mark. Returns NaN for a blank and None for other text."""
    if cell.lower() in BLANKS:
        return float("nan")
    cell = _SPACED.sub("", cell).replace("−", "-")
    grouping = "," if decimal == "." else "."
    if grouping in cell:
        if not _GROUPED[decimal].fullmatch(cell):
            return None
        cell = cell.replace(grouping, "")
    cell = cell.replace(",", ".")
    return float(cell) if _NUMBER.fullmatch(cell) else None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return each decimal mark for which some cell is a number with that mark only."""
    marks = set()
    for cell in cells:
        if "." in cell or "," in cell:
            valid = [mark for mark in ".," if read_number(cell, mark) is not None]
            if len(valid) == 1:
                marks.add(valid[0])
    return marks


def read_numbers(cells: Sequence[str], decimal: str | None) -> list[float]:
    """Parse a column's numbers, with NaN for a blank. `decimal` is None if it is not known."""
    numbers = []
    for cell in cells:
        number = read_number(cell, decimal or ".")
        if number is None:
            raise CellError(cell, "is not a number like the others. Correct it or leave it empty")
        if decimal is None and ("." in cell or "," in cell):
            raise CellError(
                cell, 'may hold a decimal or a thousands mark. Set `decimal` to "." or ","'
            )
        numbers.append(number)
    return numbers


def read_dates(cells: Sequence[str], order: str | None) -> list[date]:
    """Parse a column's dates.

    Args:
        cells: The texts.
        order: "dmy", "mdy" or "ymd". With None, all orders that fit every cell must agree.
    """
    orders = [order] if order else ["dmy", "mdy"]
    if not order and any(re.match(r"\d\d\D\d\d\D\d\d(?!\d)", cell) for cell in cells):
        orders.append("ymd")
    readings = [[_read_date(cell, each) for cell in cells] for each in orders]
    complete = [[day for day in days if day] for days in readings if all(days)]
    if not complete:
        best = min(readings, key=lambda days: days.count(None))
        raise CellError(cells[best.index(None)], "is not a date. Write dates as 2007-05-25")
    for cell, *options in zip(cells, *complete, strict=True):
        if len(set(options)) > 1:
            raise CellError(
                cell,
                f"may be {' or '.join(sorted({str(day) for day in options}))}. "
                'Set `date_order` to "dmy", "mdy" or "ymd"',
            )
    return complete[0]


def _read_date(cell: str, order: str) -> date | None:
    text = _TIME.sub("", cell.lower())
    try:
        if found := re.fullmatch(r"(?:a|doy)?(\d{4})-?(\d{3})", text):
            day = date(int(found[1]), 1, 1) + timedelta(int(found[2]) - 1)
            return day if day.year == int(found[1]) else None
        if found := re.fullmatch(r"(\d{4})(\d\d)(\d\d)(t\d{6}z?)?", text):
            return date(*map(int, found.groups()[:3]))
        # Earth Engine's time. It writes no plus; a spreadsheet does, and may have rounded it.
        if re.fullmatch(r"\d{12,13}(\.0+)?|\d\.(\d+e|\d{7,}e\+)1[12]", text):
            return datetime.fromtimestamp(float(text) / 1000, UTC).date()
        if found := re.fullmatch(r"([3-5]\d{4})([.,]\d+)?", text):  # a spreadsheet's day count
            return date(1899, 12, 30) + timedelta(int(found[1]))
        return _from_parts(text, order)
    except (ValueError, OverflowError):
        return None


def _from_parts(text: str, order: str) -> date | None:
    numbers = re.findall(r"\d+", text)
    words = re.findall(r"[^\W\d_]{3,}", text)
    named = [MONTHS[word[:3]] for word in words if word[:3] in MONTHS]
    if numbers and len(numbers[0]) == 4:
        order = "ymd"
    elif named and len(numbers) == 2 and (order != "ymd" or len(numbers[1]) == 4):
        order = "dmy"
    if named and len(numbers) == 2:
        numbers.insert(1, str(named[-1]))
    if len(numbers) != 3:
        return None
    parts = dict(zip(order, numbers, strict=True))
    year = datetime.strptime(parts["y"], "%y" if len(parts["y"]) == 2 else "%Y").year
    return date(year, int(parts["m"]), int(parts["d"]))
