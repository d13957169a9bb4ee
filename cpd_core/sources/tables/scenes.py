"""Reshapes a table with a column for each scene and layer, as Earth Engine's `toBands` writes."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pyarrow as pa

from cpd_core.files.table import Table
from cpd_core.sources.tables.by_band import POINT_ROLES
from cpd_core.storage import limits

_SCENE_AND_LAYER = re.compile(
    r"(.*(?:L[CET]0\d_\d{6}_\d{8}|\d{8}T\d{6}(?:_T\d\d[A-Z]{3})?))_([A-Za-z].*)"
)


def lengthen(table: Table) -> Table:
    """Give each point and scene a row, with the scene's id in `system:index`.

    Layers keep their names, since only the id tells which band a number means.
    """
    by_scene: dict[str, dict[str, int]] = defaultdict(dict)
    for column, header in enumerate(table.cells.column_names):
        if found := _SCENE_AND_LAYER.fullmatch(header.strip()):
            by_scene[found[1]][found[2]] = column
    if not by_scene:
        return table
    limits.refuse_long(table.name, len(table) * len(by_scene))
    scene, row = np.indices((len(by_scene), len(table)), np.int32).reshape(2, -1)
    kept = sorted({i for role in POINT_ROLES if (i := table.find(role)) is not None})
    cells = {table.cells.field(i).name: table.cells[i].dictionary_encode().take(row) for i in kept}
    cells["system:index"] = pa.DictionaryArray.from_arrays(scene, [*by_scene])
    blank = np.full(len(table), np.nan)
    for layer in dict.fromkeys(layer for own in by_scene.values() for layer in own):
        parts = (table.numbers(own[layer]) if layer in own else blank for own in by_scene.values())
        cells[layer] = np.concatenate([*parts])
    return replace(table, cells=pa.table(cells), lines=table.lines[row])
