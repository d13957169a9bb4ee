"""A user's table, read from CSV or Parquet. Its columns are found by role and parsed on demand."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pydantic import BaseModel, ConfigDict, Field

from cpd_core.errors import InputError
from cpd_core.files import values
from cpd_core.files.columns import factorize, group_rows, is_number
from cpd_core.files.delimited import Headings, parse_csv
from cpd_core.files.parquet import parse_parquet
from cpd_core.files.text import decode, unzipped
from cpd_core.storage import limits
from cpd_core.storage.store import Storage

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\xad"))  # common in pasted text
_BLANKS = {*values.BLANKS, "nat"}
_TOTALS = re.compile("(grand|sub)?total(s|geral|general)?|sum|average|mean|summe|gesamt|promedio")
SUFFIXES = (".csv", ".csv.gz", ".tsv", ".tsv.gz", ".parquet", ".pq")

# The names that a column may have for each role, with the preferred name first.
COLUMNS = {
    "id": ("point_id", "sample_id", "id", "site", "site_id", "plot_id", "point", "name"),
    "lon": ("longitude", "lon", "long", "lng"),
    "lat": ("latitude", "lat"),
    "date": (
        *("date", "calendar_date", "time", "system:time_start", "datetime"),
        *("modis_date", "date_acquired", "data", "fecha"),
    ),
    "image": ("system:index",),
    "geometry": (".geo",),
    "label": ("label", "class", "class_name", "classe", "category"),
    "year": ("year", "ano"),
    "first_year": ("first_year", "start_year", "from_year"),
    "last_year": ("last_year", "end_year", "to_year"),
    "start_date": ("start_date", "date_start", "from_date", "begin", "start"),
    "end_date": ("end_date", "date_end", "to_date", "end"),
    "x": ("x", "point_x", "xcoord"),
    "y": ("y", "point_y", "ycoord"),
    "band": ("band", "layer", "variable"),
    "value": ("value",),
    "product": ("product",),
}


class TableOptions(BaseModel):
    """Settings for an ambiguous table. An error message says which one is needed."""

    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)

    encoding: str | None = Field(None, description="Code page of a table, such as cp1251.")
    decimal: Literal[".", ","] | None = Field(None, description="Decimal mark of a table.")
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(
        None, description="Order of day, month and year in a table's dates."
    )
    columns: dict[str, str] = Field(
        {}, description='Your own column names, such as {id = "plot", red = "B1"}.'
    )


def plain(name: str) -> str:
    """Return a name in lower case and without spaces or punctuation, for comparison."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


@dataclass(frozen=True)
class Table:
    """A table whose errors name the file and the line. Methods take a column by its index.

    Attributes:
        name: The file's address.
        cells: The cells as they were saved. Those of a CSV file are text.
        lines: (row,) the line of the file that each row came from.
        options: The job's settings for this table.
    """

    name: str
    cells: pa.Table
    lines: np.ndarray
    options: TableOptions

    @classmethod
    def read(
        cls,
        storage: Storage,
        url: str,
        options: TableOptions,
        headings: Headings = lambda cells: None,
        knows: Callable[[str], object] = lambda name: False,
    ) -> "Table":
        """Read a CSV file, which may be gzipped, or a Parquet file.

        Args:
            storage: Where to read from.
            url: The file's address.
            options: The job's settings for this table.
            headings: Given the first row of a CSV file with no header, names its columns.
            knows: Given a `plain` name that is not in `COLUMNS`, tells whether it marks the header.
        """
        known = {plain(name) for name in chain(*COLUMNS.values(), options.columns.values())}

        def score(row: list[str]) -> int:
            return sum(cell in known or bool(knows(cell)) for cell in set(map(plain, row)))

        data = storage.read(url, limits.TABLE_BYTES)
        if data.startswith(b"PAR1"):
            cells = parse_parquet(data, url)
            lines = np.arange(1, len(cells) + 1)
        else:
            data = unzipped(data, url, limits.TABLE_BYTES, lambda n: limits.refuse_long(url, n - 1))
            data = decode(data, url, options.encoding).encode()
            cells, lines = parse_csv(data, url, score, headings)
        if not len(cells):
            raise InputError(f"{url} has no rows under its header.")
        table = cls(url, cells, lines, options)
        table._refuse_row_of_totals()
        return table

    def __len__(self) -> int:
        return len(self.cells)

    def find(self, role: str, names: Sequence[str] | None = None, prefix: str = "") -> int | None:
        """Return the index of the column with a role, or None.

        Args:
            role: A key of `COLUMNS` or of the job's `columns`, which has priority.
            names: The names that the column may have, if not those in `COLUMNS`.
            prefix: A regular expression for what a `plain` header may start with.

        Raises:
            InputError: The column that the job names is absent, or two different ones match.
        """
        for name in self._names(role, names):
            if found := self._columns_named(name, prefix):
                if any(self.cells[column] != self.cells[found[0]] for column in found[1:]):
                    raise InputError(f"{self.name} has two columns named '{name}'. Remove one.")
                return found[0]
        if self.options.columns.get(role):
            raise self.lacks(role, self._names(role, names))
        return None

    def has(self, role: str, names: Sequence[str] | None = None, prefix: str = "") -> bool:
        """Tell whether a column has a role. The arguments are as for `find`; it never raises."""
        return any(self._columns_named(name, prefix) for name in self._names(role, names))

    def require(self, role: str, names: Sequence[str] | None = None) -> int:
        """Find a column as `find` does, and raise InputError if there is none."""
        column = self.find(role, names)
        if column is None:
            raise self.lacks(role, self._names(role, names))
        return column

    def filled(self, role: str) -> int | None:
        """Find a column as `find` does, but return None if all its cells are blank."""
        column = self.find(role)
        if column is None:
            return None
        blank, _ = self._parse(column, lambda cells: [c.lower() in _BLANKS for c in cells], bool)
        return None if blank.all() else column

    def renamed(self, *roles: str) -> "Table":
        """Drop the job's own names for these roles, after their columns got the usual names."""
        own = {role: name for role, name in self.options.columns.items() if role not in roles}
        return replace(self, options=self.options.model_copy(update={"columns": own}))

    def records(self, columns: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Group the rows by these columns. Returns each group's first row and each row's group."""
        return group_rows(np.zeros(len(self), np.int8), *(self.cells[i] for i in columns))

    def take(self, rows: np.ndarray) -> "Table":
        """Return the rows with these indices."""
        return replace(self, cells=self.cells.take(rows), lines=self.lines[rows])

    def lacks(self, role: str, names: Sequence[str]) -> InputError:
        """Make the error for an absent column, whose usual name is `names[0]`."""
        return InputError(
            f"{self.name} has no column '{names[0]}'; it has {self.cells.column_names[:20]}. "
            f'Rename one, or set columns = {{{role} = "its name"}}.'
        )

    def fault(self, row: int, problem: str) -> InputError:
        """Make the error for a row, which names the file and the line."""
        return InputError(f"{self.name}, line {self.lines[row]}: {problem}.")

    def text(self, column: int, required: bool = True) -> np.ndarray:
        """Read a column as text without spare spaces. If `required`, no cell may be empty."""
        texts, index = self.distinct(column, required)
        return texts[index]

    def distinct(self, column: int, required: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Read a column as `text` does. Returns its sorted distinct texts and each row's index."""

        def clean(cells: list[str]) -> list[str]:
            if required and "" in cells:
                raise values.CellError("", "is empty. Fill it in or remove the row")
            longest = max(cells, key=len, default="")
            if len(longest) * len(self) > limits.TABLE_BYTES:  # NumPy pads texts to one length
                raise values.CellError(longest, "is too long for a table of this many rows")
            return [" ".join(cell.translate(_INVISIBLE).split()) for cell in cells]

        cleaned, index = self._parse(column, clean, str)
        texts, position = np.unique(cleaned, return_inverse=True)
        return texts, position.astype(np.int32)[index]

    def numbers(self, column: int) -> np.ndarray:
        """Read a column as float64, with NaN for a blank."""
        if is_number(self.cells[column].type):
            return self.cells[column].to_numpy().astype(np.float64)
        numbers, index = self._parse(
            column, lambda cells: values.read_numbers(cells, self.decimal(cells)), np.float64
        )
        return numbers[index]

    def years(self, column: int, blanks: bool = False) -> np.ndarray:
        """Read a column of years as integers, or as floats with NaN if `blanks` are allowed."""
        years = self.numbers(column)
        valid = (years >= 1900) & (years <= 2200) & (years == np.round(years))
        if blanks:
            valid |= np.isnan(years)
        if not valid.all():
            row = int(valid.argmin())
            raise self.fault(row, f"'{self.cells[column][row]}' is not a year such as 2007")
        return years if blanks else years.astype(int)

    def dates(self, column: int) -> np.ndarray:
        """Read a column as datetime64[D]. No cell may be empty."""
        cells = self.cells[column]
        if pa.types.is_timestamp(cells.type) and not cells.null_count:
            instants = cells.to_numpy()
            if (instants == instants.astype("M8[D]")).all():  # midnight UTC, shown in any zone
                return instants.astype("M8[D]")
        dates, index = self._parse(
            column, lambda cells: values.read_dates(cells, self.options.date_order), "M8[D]"
        )
        return dates[index]

    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """Read each row's longitude and latitude in degrees, from columns so named or x and y."""
        has_xy = self.find("lon") is None and self.has("x") and self.has("y")
        lon = self.numbers(self.require("x" if has_xy else "lon"))
        lat = self.numbers(self.require("y" if has_xy else "lat"))
        blank = np.isnan(lon) | np.isnan(lat)
        if blank.any():
            raise self.fault(
                int(blank.argmax()), "it has no longitude or latitude. Fill it in or remove the row"
            )
        valid = (np.abs(lon) <= 180) & (np.abs(lat) <= 90)
        if not valid.all():
            row = int(valid.argmin())
            raise self.fault(
                row, f"longitude {lon[row]} and latitude {lat[row]} are not degrees on Earth"
            )
        return lon, lat

    def decimal(self, cells: list[str]) -> str | None:
        """Return the decimal mark of a column's cells, or None if nothing shows it.

        Where the cells fit both marks, as 1.234 does, the table's other columns decide.
        """
        if self.options.decimal:
            return self.options.decimal
        marks = values.decimal_marks(cells)
        if marks or not any("." in cell or "," in cell for cell in cells):
            return max(marks, default=None)
        for column in self.cells.slice(0, 2000).itercolumns():
            distinct, _ = factorize(column)
            if pa.types.is_string(distinct.type):
                marks |= values.decimal_marks(distinct.drop_null().to_pylist())
        return marks.pop() if len(marks) == 1 else None

    def _names(self, role: str, names: Sequence[str] | None) -> Sequence[str]:
        own = self.options.columns.get(role)
        return [own] if own else names or COLUMNS[role]

    @cached_property
    def _headers(self) -> list[str]:
        return [plain(header) for header in self.cells.column_names]

    def _columns_named(self, name: str, prefix: str) -> list[int]:
        bare = re.sub(f"^{prefix}", "", plain(name))
        pattern = re.compile(f"(?:{prefix})?{re.escape(bare)}")
        return [column for column, header in enumerate(self._headers) if pattern.fullmatch(header)]

    def _refuse_row_of_totals(self) -> None:
        """A spreadsheet's row of totals would be read as another place on Earth."""
        if len(self) <= 2:
            return
        for column in self.cells.columns:
            last = column[-1].value if pa.types.is_dictionary(column.type) else column[-1]
            word = last.as_py() if isinstance(last, pa.StringScalar) else None
            if word and _TOTALS.fullmatch(plain(word)):
                _, index = factorize(column)
                if index[-1] not in index[:-1]:
                    raise self.fault(
                        -1, f"'{word}' seems to sum up the rows above it. Remove or rename that row"
                    )

    def _parse(
        self, column: int, parser: Callable[[list[str]], Any], dtype: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Apply a parser to a column's distinct cells. Returns the results and each row's index."""
        header = self.cells.field(column).name
        try:
            distinct, index = factorize(self.cells[column])
            cells = pc.utf8_trim_whitespace(distinct.cast(pa.string()).fill_null("")).to_pylist()
        except pa.ArrowException:
            raise InputError(
                f"{self.name}: column {header} holds {self.cells[column].type}. Save it as text."
            ) from None
        try:
            return np.array(parser(cells), dtype), index
        except values.CellError as error:
            row = int((index == cells.index(error.cell)).argmax())
            raise self.fault(row, f"'{error.cell[:200]}' in column {header} {error}") from None
