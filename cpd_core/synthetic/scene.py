"""The demo's synthetic scene: a forest frontier that straddles two tiles."""

import json
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from rasterio.io import MemoryFile
from scipy import ndimage

from cpd_core.grid.sinusoidal import CRS
from cpd_core.grid.window import Window
from cpd_core.products import PRODUCTS
from cpd_core.products.season import Season
from cpd_core.storage.store import Storage
from cpd_core.synthetic.granules import granule_name, nbar_layers, write_hdf4
from cpd_core.synthetic.series import draw_land, hide, synthetic_classes

PRODUCT = PRODUCTS["MCD43A4"]
FOREST, PASTURE, CROPLAND, BARE = 0, 1, 2, 4


@dataclass(frozen=True)
class SyntheticScene:
    """Synthetic MCD43A4 imagery of a window, with the true class of each pixel and year."""

    window: Window
    years: range
    season: Season
    classes: np.ndarray  # (row, col, year): 0 where most of the pixel is forest
    x: np.ndarray  # (row, col, year, band, date) in reflectance × 10000, NaN under cloud

    def write(self, storage: Storage, folder: str) -> None:
        """Write `granules/`, the labelled series `training.csv` and the true maps `truth.tif`."""
        with tempfile.TemporaryDirectory(prefix="cpd-") as scratch:
            for j, year in enumerate(self.years):
                for slot, when in enumerate(self.season.dates(year)):
                    for tile in PRODUCT.grid.tiles(self.window):
                        part = self.window & PRODUCT.grid.window(tile)
                        values = np.moveaxis(
                            self.x[part.within(self.window)][:, :, j, :, slot], 2, 0
                        )
                        path = Path(scratch, f"{granule_name(PRODUCT.name, when, tile)}.hdf")
                        write_hdf4(path, PRODUCT.grid, part, nbar_layers(values))
                        storage.write(f"{folder}/granules/{path.name}", path.read_bytes())
        storage.write(f"{folder}/training.csv", training_table(self.season).encode())
        storage.write(f"{folder}/truth.tif", self._true_maps())

    def _true_maps(self) -> bytes:
        height, width, count = self.classes.shape
        place = {"crs": CRS, "transform": PRODUCT.grid.transform(self.window)}
        with MemoryFile() as file:
            with file.open("GTiff", width, height, count, dtype="uint8", **place) as dataset:
                dataset.write(np.moveaxis(self.classes, 2, 0).astype(np.uint8))
                dataset.descriptions = tuple(map(str, self.years))
            return file.read()


def make_scene(
    shape: tuple[int, int] = (48, 72),
    years: range = range(2001, 2011),
    season: Season | None = None,
    seed: int = 0,
    hard: bool = False,
) -> SyntheticScene:
    """Draw a scene of `shape` (rows, columns), in which fields replace forest.

    A `hard` scene also has repeated and partial clearings, regrowth, slow greening and a drought.
    """
    rng, season = np.random.default_rng(seed), season or Season.between(121, 265, 8, 121)
    top, left = 10 * 2400 + 450, 13 * 2400 - shape[1] // 2
    classes = _frontier(shape, len(years), rng)
    model = synthetic_classes(5, 7, len(season.days))
    if hard:
        _add_later_events(classes)
    x = draw_land(model, classes, rng)
    if hard:
        x = _with_greening_and_drought(_with_mixed_edges(x, classes, rng), rng)
    x = np.where(clouds((len(years), len(season.days)), shape, rng)[..., None, :], np.nan, x)
    window = Window(top, left, top + shape[0], left + shape[1])
    return SyntheticScene(window, years, season, classes, hide(x, rng, 0, 0.005))


def farms_of(window: Window) -> str:
    """Eight farms along the scene's frontier, as GeoJSON."""
    features, outline = [], np.array([(0, 0), (0.5, 7), (5, 7.5), (6, 3), (5, -0.5), (0, 0)])
    for number in range(8):
        corner = np.add(
            window[:2], np.multiply(window.shape, (0.06 + 0.2 * (number % 4), 0.02 + 0.12 * number))
        )
        ring = np.column_stack(PRODUCT.grid.centres(*(outline + corner).T)).round(5).tolist()
        shape = {"type": "Polygon", "coordinates": [ring]}
        features.append(
            {"type": "Feature", "properties": {"name": f"Farm {number + 1}"}, "geometry": shape}
        )
    return json.dumps({"type": "FeatureCollection", "features": features})


def clouds(
    dates: tuple[int, ...], shape: tuple[int, int], rng: np.random.Generator, share: float = 0.3
) -> np.ndarray:
    """Draw a mask (row, col, *dates) of clouds about ten pixels wide, over `share` of the land."""
    field = ndimage.gaussian_filter(
        rng.standard_normal((*dates, *shape), np.float32), 4, axes=(-2, -1)
    )
    return np.moveaxis(field < np.quantile(field, share), (-2, -1), (0, 1))


def _frontier(shape: tuple[int, int], n_years: int, rng: np.random.Generator) -> np.ndarray:
    """Old pasture in the west, and fields that advance eastward along a road."""
    height, width = shape
    classes = np.zeros((*shape, n_years), int)
    count = max(height * width // 70, 8)
    for number in range(count):
        start = 1 + number * (n_years - 1) // count
        col = int(
            np.clip(width * (0.15 + 0.7 * number / count + rng.normal(0, 0.07)), 0, width - 2)
        )
        row = int(np.clip(height * rng.normal(0.45, 0.24), 0, height - 2))
        field = classes[row : row + rng.integers(3, 9), col : col + rng.integers(3, 7)]
        regrows = number % 4 == 1 and start < n_years - 2
        stop = rng.integers(start + 1, n_years - 1) + 1 if regrows else n_years
        new = rng.choice([PASTURE, CROPLAND, BARE], p=[0.55, 0.35, 0.1])
        field[~field.any(axis=2), start:stop] = new
    rows, cols = np.indices(shape)
    classes[(cols < width * (0.14 + 0.04 * np.sin(rows / 4))) & (rows > height / 4)] = PASTURE
    return classes


def _add_later_events(classes: np.ndarray) -> None:
    """Crops open with a bare year, early fields are cleared twice, and old pasture regrows."""
    height, _, n_years = classes.shape
    years, rows, cleared = np.arange(n_years), np.arange(height)[:, None, None], classes != FOREST
    classes[(classes == CROPLAND) & (cleared.cumsum(axis=2) == 1)] = BARE
    early = cleared[..., 2:3] & ~cleared[..., :1] & (rows < height / 2)
    later = np.where(years < n_years - 2, FOREST, PASTURE)
    np.copyto(classes, later, where=early & (years >= n_years // 2))
    classes[cleared[..., :1] & (rows > 0.7 * height) & (years >= n_years // 2)] = FOREST


def _with_mixed_edges(x: np.ndarray, classes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Clear part of half the pixels beside a field. Those over 50% cleared become pasture."""
    edge = ndimage.binary_dilation(classes > 0, axes=(0, 1)) & ~classes.any(axis=2, keepdims=True)
    share = rng.uniform(0.1, 0.8, edge.shape[:2]) * (rng.random(edge.shape[:2]) < 0.5)
    share = (edge * share[..., None]).astype(np.float32)
    classes[share >= 0.5] = PASTURE
    pasture = synthetic_classes(5, *x.shape[-2:]).means[PASTURE].astype(np.float32)
    return x + share[..., None, None] * (pasture - x)


def _with_greening_and_drought(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A thin forest in the north-east fills in slowly, and one late year is dry in patches."""
    height, width, n_years = x.shape[:3]
    rows, cols = np.indices((height, width))
    thin = np.exp(-((rows / height * 3) ** 2) - ((1 - cols / width) * 3) ** 2)
    browning = 0.2 * thin[..., None] * np.linspace(1, 0, n_years)
    patches = ndimage.gaussian_filter(rng.standard_normal((height, width)), 7)
    browning[..., n_years - 4] += 0.1 * np.clip(patches / patches.std() + 0.5, 0, 2.5)
    means = synthetic_classes(5, *x.shape[-2:]).means
    return x + (browning[..., None, None] * (means[PASTURE] - means[FOREST])).astype(np.float32)


def training_table(season: Season, n_classes: int = 5, each: int = 60) -> str:
    """Draw `each` labelled series of each class, and return them as CSV text."""
    rng, model = np.random.default_rng(1), synthetic_classes(n_classes, 7, len(season.days))
    classes = np.repeat(np.arange(n_classes), each)
    x = hide(draw_land(model, classes[:, None], rng)[:, 0], rng, 0.2)
    lines = [",".join(["sample_id", "longitude", "latitude", "label", "date", *PRODUCT.bands])]
    for number, (g, series) in enumerate(zip(classes, x, strict=True)):
        place = f"{number},{-53 + number / 100:.2f},-11.0,{model.classes[g]}"
        for when, values in zip(season.dates(2005), series.T, strict=True):
            cells = ",".join("" if np.isnan(value) else f"{value:.0f}" for value in values)
            lines.append(f"{place},{when},{cells}")
    return "\n".join(lines) + "\n"
