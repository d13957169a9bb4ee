"""Sort the files of Landsat, Sentinel-2 and HLS scenes by their makers' names."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from cpd_core.files.table import plain
from cpd_core.products.product import Product
from cpd_core.sources.find.search import Search
from cpd_core.sources.guess import sensors
from cpd_core.sources.guess.scene_names import (
    SceneName,
    layer_name,
    scene_in,
    scene_of,
    why_unusable,
)
from cpd_core.sources.scene import Asset
from cpd_core.storage.store import Entry

_PACKED = ".zip", ".tar", ".tar.gz"


class Sorted(NamedTuple):
    """The files that are used, and by address why the others are left out or are bad."""

    assets: list[Asset]
    ignored: dict[str, str]
    bad: dict[str, str]


class _Named(NamedTuple):
    file: Entry
    scene: SceneName
    layer: str
    rank: int  # of the layer's name
    copy: tuple[str, str]  # the best copy sorts first
    cut: str = ""  # tells several clips of one scene apart


def sort_scenes(
    files: Sequence[Entry], products: Sequence[Product], search: Search, own_names: dict[str, str]
) -> Sorted:
    """Choose one file for each layer of each scene. `own_names` is the job's `columns`.

    A file that is in none of the results is not named as one layer of a scene.
    """
    found, named = Sorted([], {}, {}), []
    for file in files:
        scene, (name, copy) = scene_of(file), layer_name(file)
        if not scene:
            continue
        layer = scene.facts.layer_called(name)
        if why := why_unusable(scene.text, name):
            found.bad[file.url] = f"{file.url} is {why}."
        elif scene.facts.name not in [product.name for product in products]:
            found.bad[file.url] = str(sensors.refusal(file.url, scene.facts.name))
        elif not search.covers(scene.date, None):
            found.ignored[file.url] = "not a date of the season and years"
        elif layer:
            named.append(
                _Named(file, scene, layer, scene.facts.rank_of(name, layer, own_names), copy)
            )
        elif plain(name) == "b10" and scene.facts.sensor == "MSI":
            found.bad[file.url] = f"{file.url} is {why_unusable('MSIL1C')}."
        elif name:
            found.ignored[file.url] = "a layer that is not used"
    for each in _best(_with_cuts(named), found.ignored):
        scene = each.scene
        key = f"{scene.area} {scene.strip} {scene.produced} {scene.text} {each.cut}"
        found.assets.append(
            Asset(
                scene.date,
                each.layer,
                each.file,
                sensor=scene.facts.label,
                scene=key,
                area=scene.area,
                offset=scene.offset,
            )
        )
    return found


def _with_cuts(named: list[_Named]) -> list[_Named]:
    """Files of one name in several folders may be clips of different places, so all are kept."""
    counts = Counter((e.scene.text, e.scene.strip, e.layer, e.rank, e.copy) for e in named)
    repeated = {text for (text, *_), count in counts.items() if count > 1}
    return [
        each._replace(cut=each.file.url.partition(each.scene.text)[0])
        if each.scene.text in repeated and not each.file.item
        else each
        for each in named
    ]


def packed_scenes(
    files: Sequence[Entry], assets: Sequence[Asset], search: Search
) -> dict[str, str]:
    """The error for each scene that is there only as it was downloaded, by address."""
    unpacked, errors = {(asset.date, asset.area) for asset in assets}, {}
    for file in files:
        scene = scene_in(file.name) if file.name.lower().endswith(_PACKED) else None
        if scene and search.covers(scene.date, None) and (scene.date, scene.area) not in unpacked:
            errors[file.url] = f"{file.url} is a scene that is still packed. Unpack it."
    return errors


def _best(named: list[_Named], ignored: dict[str, str]) -> list[_Named]:
    by_part: dict[object, list[_Named]] = defaultdict(list)
    for each in named:
        scene = each.scene
        by_part[scene.facts.label, scene.date, scene.area, scene.strip, each.cut].append(each)
    has_tier_1 = {each.scene.area for each in named if each.scene.tier == "T1"}
    # Sentinel-2 has two NIR bands, and a record that changed between them would have a step.
    copies = {(part, each.layer, each.rank) for part, group in by_part.items() for each in group}
    counts = Counter((layer, rank) for _, layer, rank in copies)
    kept = []
    for group in by_part.values():
        newest = max(_production(each.scene) for each in group)
        layers = set()
        for each in sorted(
            group, key=lambda e: (-counts[e.layer, e.rank], e.rank, e.copy, e.file.url)
        ):
            if each.scene.tier == "T2" and each.scene.area in has_tier_1:
                ignored[each.file.url] = "Tier 2, which is not placed well enough for a series"
            elif _production(each.scene) != newest:
                ignored[each.file.url] = "replaced by a later production"
            elif each.layer in layers:
                ignored[each.file.url] = "another file gives this layer"
            else:
                layers.add(each.layer)
                kept.append(each)
    return kept


def _production(scene: SceneName) -> tuple[bool, str, bool, str]:
    return scene.tier == "T1", scene.produced, scene.offset is not None, scene.text
