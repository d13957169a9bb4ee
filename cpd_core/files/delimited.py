"""CSV as people save it: any delimiter, title rows, repeated headers and ragged ends."""

import csv
import io
from array import array
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from cpd_core.errors import InputError
from cpd_core.files.columns import narrowed

Headings = Callable[[list[str]], list[str] | None]

_CELLS_AT_ONCE = 2**19
_COLUMNS_A_PIECE = 500
_WORDS = pa.dictionary(pa.int32(), pa.string())


def parse_csv(
    pieces: Iterator[str], name: str, score: Callable[[list[str]], int], headings: Headings
) -> tuple[pa.Table, np.ndarray]:
    """The cells, and each row's line. Of the early lines, the header has the highest `score`.

    Each column is a dictionary.
    """
    first = next(pieces, "")
    delimiter, skip, header = _find_header(first, score, headings)
    if not header:
        raise InputError(
            f"{name} has no header row with a known column, such as point_id, date or label."
        )
    pieces = filter(None, chain(first.split("\n", skip)[skip:], pieces))
    chunks: list[list[pa.Array]] = [[] for _ in header]
    lines = array("i")

    def keep(columns: Iterable[pa.Array]) -> None:
        for chunk, column in zip(chunks, columns, strict=True):
            chunk.append(narrowed(column))

    # Each column of each piece has a cost of its own, so a wide table takes several at a time.
    while piece := "".join(islice(pieces, len(header) // _COLUMNS_A_PIECE + 1)):
        if not (columns := _tidy_columns(piece, delimiter, header)):
            text = chain.from_iterable(map(io.StringIO, chain([piece], pieces)))
            rows = _rows(text, name, delimiter, skip, header)
            while cells := _some_cells(rows, lines):
                width = len(header)
                keep(
                    pa.array(cells[n::width], pa.string()).dictionary_encode() for n in range(width)
                )
            break
        keep(columns)
        lines.extend(range(skip + 1, skip + 1 + len(columns[0])))
        skip += len(columns[0])
    if not lines:
        return pa.table({}), np.array(lines)
    joined = [narrowed(pa.concat_arrays([p.cast(_WORDS) for p in chunks.pop(0)])) for _ in header]
    return pa.table(joined, header), np.array(lines)


def _tidy_columns(text: str, delimiter: str, header: list[str]) -> list[pa.Array] | None:
    """By Arrow, which is far quicker, if each line is a row that needs no care from `_rows`."""
    if f"{delimiter} " in text or "\n " in text or text.startswith(" ") or text.count('"') % 2:
        return None
    names = [*map(str, range(len(header)))]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(data := text.encode()),
            arrow_csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=names),
            arrow_csv.ParseOptions(delimiter=delimiter),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, _WORDS)),
        )
    except pa.ArrowInvalid:
        return None
    columns = [column.combine_chunks() for column in table.columns]
    opening = {word.strip() for word in columns[0].dictionary.to_pylist()}
    words = pa.chunked_array([column.dictionary for column in columns])
    odd = '"' in text and pc.any(pc.match_substring_regex(words, '["\n]')).as_py()
    one_to_a_line = len(table) == text.count("\n") + (not text.endswith("\n"))
    return columns if one_to_a_line and not odd and opening.isdisjoint(["", header[0]]) else None


def _some_cells(rows: Iterator[tuple[int, list[str]]], lines: "array[int]") -> list[str]:
    """Of the next rows, in one list: a list for each would keep the garbage collector busy."""
    cells: list[str] = []
    for line, row in rows:
        lines.append(line)
        cells += row
        if len(cells) >= _CELLS_AT_ONCE:
            break
    return cells


def _find_header(
    text: str, score: Callable[[list[str]], int], headings: Headings
) -> tuple[str, int, list[str]]:
    """Its delimiter, line number and cells."""
    best: tuple[int, str, int, list[str]] = (0, ",", 0, [])
    for number, line in enumerate(text.split("\n", 50)[:50], start=1):
        for delimiter in filter(line.__contains__, ",;\t|"):
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            except csv.Error:  # a huge cell, which no header has
                continue
            if supplied := headings([cell.strip() for cell in cells]):
                return delimiter, number - 1, supplied
            if score(cells) > best[0] and len(cells) > 1:
                best = score(cells), delimiter, number, [cell.strip() for cell in cells]
    return best[1:]


def _rows(
    text: Iterator[str], name: str, delimiter: str, skip: int, header: list[str]
) -> Iterator[tuple[int, list[str]]]:
    width = len(header)
    named = max(i for i, cell in enumerate(header) if cell) + 1
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            line = skip + reader.line_num
            if not "".join(cells).strip() or cells == header:
                continue
            if len(cells) != width:
                if len(cells) == 1 and cells[0].startswith(("#", "```")):
                    continue
                if len(cells) < named or "".join(cells[width:]).strip():
                    raise InputError(
                        f"{name}, line {line}: {len(cells)} fields where the header has {named}. "
                        "The file may be cut short, or a value may need quotes."
                    )
                cells = (cells + [""] * width)[:width]
            yield line, cells
    except csv.Error as error:
        raise InputError(
            f"{name}, line {skip + reader.line_num}: {error}. Check its quotes."
        ) from None
