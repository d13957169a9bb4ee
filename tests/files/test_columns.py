"""Numbering the distinct rows of some columns, beside a plain dictionary."""

import pyarrow as pa
import pytest

from cpd_core.files.columns import numbered


@pytest.mark.parametrize("count", [0, 1, 50, 2000])
@pytest.mark.parametrize("kinds", [(1, 1, 1), (3, 2, 4), (40, 5, 30), (1000, 1000, 2)])
def test_rows_are_numbered_as_they_come(rng, count, kinds):
    a, b, c = (rng.integers(kind, size=count) for kind in kinds)
    words = pa.chunked_array([pa.array(c.astype(str), pa.string()).dictionary_encode()])
    first, number = numbered(a / 2, b, words)
    seen = {}
    expected = [seen.setdefault(row, len(seen)) for row in zip(a, b, c, strict=True)]
    assert number.tolist() == expected
    assert first.tolist() == [expected.index(n) for n in range(len(seen))]
