"""Seeded random inputs, each with a known right answer."""

import csv
import io
import random
from datetime import date, timedelta

import numpy as np
import pytest

from cpd_core import InputError
from cpd_core.files.values import CellError, decimal_marks, read_dates, read_numbers
from cpd_core.job.schema import Source
from cpd_core.products import PRODUCTS
from cpd_core.sources.guess.names import parse_name, read_name
from cpd_core.sources.tables import read_long_tables
from cpd_core.sources.tables.rows import read_rows
from cpd_core.sources.tables.series import series_of
from cpd_core.storage.store import Storage
from tests.sources.test_names import FILES, LAYERS
from tests.sources.test_shapes import SHAPES

DATE_FORMS = ["%Y-%m-%d", "%Y%m%d", "A%Y%j", "%d-%b-%Y", "%B %d, %Y", "%Y/%m/%d 10:30"]
NOT_NUMBERS = ["cloud", "0.3.1", "12x", "1-2", "#REF!", "3 4", "inf"]


def random_date(rng):
    return date(2001, 1, 1) + timedelta(rng.randrange(9000))


def test_a_name_gives_back_its_date_and_band():
    rng, source = random.Random(0), Source(url="x")
    for form in [*FILES.values(), *LAYERS.values()] * 20:
        day = random_date(rng)
        text = form.format(d=day, last=day + timedelta(15), band="NDVI")
        name = read_name(text, PRODUCTS["MOD13Q1"], source, "x")
        assert ((parse_name(text) or name).date, name.layer) == (day, "ndvi"), text


def test_dates_are_read_back_unless_day_and_month_could_be_swapped():
    rng = random.Random(1)
    for _ in range(300):
        days = [random_date(rng), random_date(rng)]
        assert read_dates([day.strftime(rng.choice(DATE_FORMS)) for day in days], None) == days
        order, form = rng.choice([("dmy", "%d/%m/%Y"), ("mdy", "%m/%d/%Y")])
        cells = [day.strftime(form) for day in days]
        assert read_dates(cells, order) == days
        if all(day.day <= 12 for day in days) and any(day.day != day.month for day in days):
            with pytest.raises(CellError, match="date_order"):
                read_dates(cells, None)
        else:
            assert read_dates(cells, None) == days


def test_numbers_are_read_back_and_never_suggest_the_wrong_mark():
    rng = random.Random(2)
    for _ in range(1000):
        digits = rng.randrange(5)
        number = round(rng.uniform(-1, 1) * 10 ** rng.randrange(8), digits)
        decimal, thousands = rng.choice([(".", ""), (".", ","), (",", ""), (",", "."), (",", " ")])
        cell = f"{number:,.{digits}f}".translate({ord("."): decimal, ord(","): thousands})
        assert read_numbers([cell], decimal) == [number]
        assert decimal_marks([cell]) <= {decimal}


def reader(record):
    """Return a function from a file's bytes to its values, one for each point and date."""
    job, path = record.job(), record.folder / "series.csv"

    def read(data):
        path.write_bytes(data)
        ((_, table, _),) = read_long_tables(Storage(), str(path), job.source, job.selection)
        return series_of([read_rows(table, job.selection)], job.selection).values[:, 0]

    return read


def saved(rows, encoding="utf-8", **dialect):
    stream = io.StringIO()
    csv.writer(stream, **dialect).writerows(rows)
    return stream.getvalue().encode(encoding)


@pytest.mark.parametrize("shape", SHAPES)
def test_harmless_changes_give_the_same_values(record, shape):
    rng, rows, read = random.Random(3), list(SHAPES[shape](record)), reader(record)
    expected = read(saved(rows))
    assert sorted(expected[expected > 0]) == sorted(record.ndvi[record.ndvi > 0])
    header, body = ([], rows) if shape == "ornl" else (rows[:1], rows[1:])
    for _ in range(6):
        spare = [*rng.sample(body, 2), [], [""] * len(rows[0]), *header]
        changed = [*header, *rng.sample(body + spare, len(body + spare))]
        if header:
            order = rng.sample(range(len(rows[0])), len(rows[0]))
            changed = [row and [row[column] for column in order] for row in changed]
        padding = rng.choice(["{}", " {} "])
        changed = [[padding.format(cell) for cell in row] for row in changed]
        data = saved(
            rng.choice([[], [["Série de NDVI"], []]]) + changed,
            rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
            delimiter=rng.choice(",;\t|"),
            lineterminator=rng.choice(["\n", "\r\n", "\r"]),
            quoting=rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        )
        np.testing.assert_array_equal(read(data), expected)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_changed_cell_changes_only_its_value_or_is_refused_by_line(record, shape):
    rng, read = random.Random(4), reader(record)
    # Distinct values, so that each can be found in the table and in the result.
    record.ndvi = np.arange(5000, 5000 + record.ndvi.size, dtype=np.int16).reshape(6, 6, 8)
    rows = [[*map(str, row)] for row in SHAPES[shape](record)]
    before = read(saved(rows))
    for old in rng.sample(before.ravel().tolist(), 4):
        forms = {str(old): "7777", str(old / 1e4): "0.7777"}
        line, row = next((n, row) for n, row in enumerate(rows, 1) if forms.keys() & row)
        above, below = rows[: line - 1], rows[line:]
        edited = [forms.get(cell, cell) for cell in row]
        after = read(saved([*above, edited, *below]))
        np.testing.assert_array_equal(after, np.where(before == old, 7777, before))

        spoiled = [rng.choice(NOT_NUMBERS) if cell in forms else cell for cell in row]
        for wrong in spoiled, [*row, "7"], row[:-1]:
            if line > 1 or wrong is spoiled:  # with no header, the first row sets the width
                with pytest.raises(InputError, match=f"line {line}:"):
                    read(saved([*above, wrong, *below]))
        with pytest.raises(InputError, match=rf"line ({line}|{len(rows) + 1})\b.*different"):
            read(saved([*rows, edited]))
