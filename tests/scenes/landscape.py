"""One synthetic landscape, rendered on any grid as each maker stores and names its scenes.

The band numbers, scales and masks are written out here, and not taken from cpd's products.
"""

from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import cache

import numpy as np
import pyproj
import rasterio
import shapely
from affine import Affine
from rasterio.warp import transform_bounds

from cpd_core.job.schema import Job
from tests.helpers import lake_of, merged, query, run_directly, write_tiff

BANDS = "blue", "green", "red", "nir", "swir16", "mir"
FOREST = dict(zip(BANDS, (250, 480, 320, 3200, 1500, 620), strict=True))
PASTURE = dict(zip(BANDS, (650, 950, 1200, 2400, 3100, 2000), strict=True))
CLOUD, DECOY = 6000, 4444  # a decoy is a layer that must not be used
CLEARED = date(2022, 1, 1)
HOME = -55.5, -11.7
GEOD = pyproj.Geod(ellps="WGS84")


def dates(years=range(2020, 2024), each=3, shift=0):
    """Irregular dates, which differ from year to year."""
    return [
        date(year, 2, 1) + timedelta(n * 300 // each + year % 7 * 3 + shift)
        for year in years
        for n in range(each)
    ]


FEW = dates((2021, 2022), 2)
ENOUGH = dates(range(2020, 2023), 5)  # for a verdict on each pixel of a dry land


def around(place, metres):
    """A box in degrees, this far from a place on each side. It may cross the date line."""
    east, north = GEOD.fwd(*place, 90, metres)[0], GEOD.fwd(*place, 0, metres)[1]
    west, south = GEOD.fwd(*place, 270, metres)[0], GEOD.fwd(*place, 180, metres)[1]
    return [west, south, east, north]


def hectares(box):
    west, south, east, north = box
    return (
        GEOD.polygon_area_perimeter([west, east, east, west], [south, south, north, north])[0] / 1e4
    )


@cache
def transformer(crs):
    return pyproj.Transformer.from_crs(4326, crs, always_xy=True)


@dataclass(frozen=True)
class Frame:
    """The pixels of a scene."""

    crs: str
    transform: Affine
    shape: tuple[int, int]

    @classmethod
    def at(cls, place=HOME, epsg=32621, size=30, side=20, edge=0):
        """A square around a place, whose edges lie at `edge` plus whole pixels."""
        x, y = (
            np.round(n / size / 2) * size * 2 + edge for n in transformer(epsg).transform(*place)
        )
        half = side // 2 * size
        return cls(f"EPSG:{epsg}", Affine(size, 0, x - half, 0, -size, y + half), (side, side))

    def cut(self, top, left, bottom, right):
        moved = self.transform @ Affine.translation(left, top)
        return Frame(self.crs, moved, (bottom - top, right - left))

    def coarser(self, times):
        shape = self.shape[0] // times, self.shape[1] // times
        return Frame(self.crs, self.transform @ Affine.scale(times), shape)

    @property
    @cache  # noqa: B019
    def places(self):
        rows, cols = np.indices(self.shape) + 0.5
        return transformer(self.crs).transform(*self.transform @ (cols, rows), direction="INVERSE")

    @property
    def box(self):
        bounds = rasterio.transform.array_bounds(*self.shape, self.transform)
        return [*transform_bounds(self.crs, 4326, *bounds)]


LANDSAT = Frame.at(edge=15)  # in the south, too, Landsat and HLS have northern zones
HLS = Frame.at()
SENTINEL = Frame.at(epsg=32721, size=10, side=36)


@dataclass(frozen=True)
class Land:
    """Forest, with a square around each of `clearings` that is pasture from 2022."""

    clearings: tuple = (HOME,)
    reach: float = 75  # metres from a clearing's middle to its sides
    forest: dict = field(default_factory=lambda: FOREST)
    overcast: tuple = ()  # dates
    is_dry: bool = False  # it has clouds only until March

    def beyond(self, lon, lat):
        """Metres outside the nearest clearing. Negative inside one."""
        away = []
        for place in self.clearings:
            _, _, east, north = around(place, self.reach)
            across = np.abs((lon - place[0] + 180) % 360 - 180) / ((east - place[0]) % 360)
            away.append(np.maximum(across, np.abs(lat - place[1]) / (north - place[1])))
        return (np.min(away, axis=0) - 1) * self.reach

    def reflectance(self, band, when, lon, lat):
        """Times 10000. It ripples, so that a value from the wrong place or date shows."""
        phase = when.toordinal() * (1.7 + BANDS.index(band))
        ripple = 25 * np.sin(lon % 360 * 900 + phase) + 25 * np.sin(lat * 1100 + 2.3 * phase)
        is_cleared = (self.beyond(lon, lat) < 0) & (when >= CLEARED)
        return np.where(is_cleared, PASTURE[band], self.forest[band]) + ripple

    def cloud(self, when, lat):
        """Stripes from east to west over a fifth of the land. Positive under them."""
        level = 2 if when in self.overcast else -2 if self.is_dry and when.month > 3 else -0.8
        return np.sin(lat * 1800 + when.toordinal()) + level

    def image(self, band, when, frame):
        lon, lat = frame.places
        if band not in BANDS:
            return np.full(frame.shape, DECOY)
        return np.where(self.cloud(when, lat) > 0, CLOUD, self.reflectance(band, when, lon, lat))

    def mask(self, when, frame, clear, cloudy):
        """It reaches a little beyond the cloud, and uses each of the `cloudy` codes in turn."""
        codes = np.resize(cloudy, frame.shape)
        return np.where(self.cloud(when, frame.places[1]) > -0.2, codes, clear)


LAND, DRY = Land(), Land(is_dry=True)


@dataclass
class Scene:
    """A scene on disk, with what a catalogue would say of it."""

    name: str
    date: date
    frame: Frame
    stac_collection: str
    files: dict = field(default_factory=dict)  # by the catalogue's key
    properties: dict = field(default_factory=dict)

    def write(self, key, path, values, frame=None, **profile):
        frame = frame or self.frame
        self.files[key] = path
        if path.suffix != ".jp2":
            tiles = (
                {"tiled": True, "blockxsize": 128, "blockysize": 128} if values.size > 9999 else {}
            )
            return write_tiff(path, values, frame.transform, frame.crs, **tiles, **profile)
        path.parent.mkdir(parents=True, exist_ok=True)
        place = frame.crs, frame.transform, values.dtype
        lossless = {"quality": 100, "reversible": True}
        with rasterio.open(
            path, "w", "JP2OpenJPEG", *frame.shape[::-1], 1, *place, **lossless
        ) as f:
            return f.write(values, 1)

    def change(self, key, at, value):
        with rasterio.open(self.files[key], "r+") as file:
            values = file.read(1)
            values[at] = value
            file.write(values, 1)

    def item(self, address=str):
        """Its STAC item. `address` turns a path into an href."""
        return {
            "type": "Feature",
            "id": self.name,
            "collection": self.stac_collection,
            "bbox": self.frame.box,
            "properties": {"datetime": f"{self.date}T13:50:00Z", **self.properties},
            "assets": {key: {"href": address(path)} for key, path in self.files.items()},
            "links": [],
        }

    @property
    def product(self):
        return self.name[:7].replace(".", "")  # HLS's short name

    def overlaps(self, first, last):
        return first[:10] <= str(self.date) <= last[:10]

    def touches(self, box):
        west, south, east, north = self.frame.box
        spans = [(west, east)] if west < east else [(west, 180), (-180, east)]
        return any(shapely.box(w, south, e, north).intersects(shapely.box(*box)) for w, e in spans)


_KEYS = {"nir": "nir08", "mir": "swir22"}


def landsat(
    folder, when, frame=LANDSAT, land=LAND, craft="LC08", area="226068", made=9, tier="T1", bias=0
):
    """`made` is the number of days until it was processed."""
    name = f"{craft}_L2SP_{area}_{when:%Y%m%d}_{when + timedelta(made):%Y%m%d}_02_{tier}"
    scene = Scene(f"{craft}_L2SP_{area}_{when:%Y%m%d}_02_{tier}", when, frame, "landsat-c2-l2")
    numbers = dict(zip(BANDS, (1, 2, 3, 4, 5, 7), strict=True))
    if craft.startswith("LC"):
        numbers = dict(zip(("coastal", *BANDS), range(1, 8), strict=True))
    for band, number in numbers.items():
        stored = np.uint16(np.rint(((land.image(band, when, frame) + bias) / 1e4 + 0.2) / 2.75e-5))
        scene.write(
            _KEYS.get(band, band), folder / name / f"{name}_SR_B{number}.TIF", stored, nodata=0
        )
    # Bit 6, "clear", stays set under cirrus, shadow and snow.
    flags = land.mask(when, frame, 21824, [21762, 54596, 22280, 23888, 30048])
    scene.write("qa_pixel", folder / name / f"{name}_QA_PIXEL.TIF", np.uint16(flags), nodata=1)
    scene.write("qa_radsat", folder / name / f"{name}_QA_RADSAT.TIF", np.uint16(0 * flags))
    scene.write("qa", folder / name / f"{name}_ST_QA.TIF", np.int16(0 * flags + DECOY))
    (folder / name / f"{name}_MTL.txt").write_text("GROUP = LANDSAT_METADATA_FILE\n")
    return scene


def hls(folder, when, frame=HLS, land=LAND, kind="L30", area="21LXH"):
    name = f"HLS.{kind}.T{area}.{when:%Y%j}T135000.v2.0"
    scene = Scene(name, when, frame, f"hls2-{kind.lower()}")
    codes = {"L30": "B02 B03 B04 B05 B06 B07 B11", "S30": "B02 B03 B04 B8A B11 B12 B05 B06 B07 B08"}
    for code, band in zip(codes[kind].split(), (*BANDS, *"----"), strict=False):
        stored = np.int16(np.rint(land.image(band, when, frame)))
        scene.write(code, folder / name / f"{name}.{code}.tif", stored, nodata=-9999)
    flags = np.uint8(land.mask(when, frame, 64, [66, 68, 72, 80, 192]))
    scene.write("Fmask", folder / name / f"{name}.Fmask.tif", flags, nodata=255)
    return scene


_MSI = {  # the band, how many times coarser than 10 m it is, and Earth Search's key
    "B02": ("blue", 1, "blue"),
    "B03": ("green", 1, "green"),
    "B04": ("red", 1, "red"),
    "B08": ("-", 1, "nir"),
    "B8A": ("nir", 2, "nir08"),
    "B11": ("swir16", 2, "swir16"),
    "B12": ("mir", 2, "swir22"),
    "SCL": ("mask", 2, "scl"),
}


def sentinel(
    folder,
    when,
    layout,
    frame=SENTINEL,
    land=LAND,
    baseline=None,
    offset=None,
    strip=0,
    area="21LXH",
):
    """A scene as "safe", "planetary", "earth-search", "collection-1" or "bare" lays it out.

    By default, the baseline is that of the date, and the offset is that of the baseline.
    """
    baseline = baseline or ("04.00" if when >= date(2022, 1, 25) else "03.00")
    offset = 1000 * (baseline >= "04.00") if offset is None else offset
    day, number = f"{when:%Y%m%d}", baseline.replace(".", "")
    made, sensed = f"{when + timedelta(int(number)):%Y%m%d}T17000{strip}", f"{day}T13510{strip}"
    safe = f"S2B_MSIL2A_{day}T135000_N{number}_R024_T{area}_{made}"
    name = {
        "earth-search": f"S2B_{area}_{day}_{strip}_L2A",
        "collection-1": f"S2B_T{area}_{sensed}_L2A",
        "bare": str(when),
    }.get(layout, safe.replace(f"_N{number}", ""))
    collection = "sentinel-2-c1-l2a" if layout == "collection-1" else "sentinel-2-l2a"
    scene = Scene(name, when, frame, collection)
    scene.properties = {
        "s2:processing_baseline": baseline,
        "s2:generation_time": f"{when + timedelta(int(number))}T17:00:0{strip}.000Z",
        "s2:datastrip_id": f"S2B_OPER_MSI_L2A_DS_2BPS_{made}_S{sensed}_N{baseline}",
    }
    if layout == "earth-search":
        scene.properties["earthsearch:boa_offset_applied"] = baseline >= "04.00" and not offset
    granule = folder / f"{safe}.SAFE/GRANULE/L2A_T{area}_A025000_{sensed}"

    def in_safe(code, times):
        suffix = "jp2" if layout == "safe" else "tif"
        return granule / f"IMG_DATA/R{times}0m/T{area}_{day}T135000_{code}_{times}0m.{suffix}"

    for code, (band, times, key) in _MSI.items():
        own = frame.coarser(times)
        stored = np.uint16(np.rint(land.image(band, when, own)) + offset)
        if code == "SCL":
            stored = np.uint8(land.mask(when, own, 4, [1, 3, 8, 9, 10, 11]))
        if layout in ("safe", "planetary"):
            scene.write(code, in_safe(code, times), stored, own)
        else:
            scene.write(key, folder / name / f"{code}.tif", stored, own, nodata=0)
    if layout == "safe":
        copies = [("B04", 2), ("B04", 6), ("B8A", 6), ("SCL", 6)]
        others = {in_safe(*copy): copy[1] for copy in copies}
        others |= {
            granule / f"QI_DATA/MSK_{n}.jp2": 2 for n in ("DETFOO_B04", "QUALIT_B10", "CLDPRB_20m")
        }
        for path, times in others.items():
            own = frame.coarser(times)
            scene.write(path.stem, path, np.full(own.shape, DECOY, np.uint16), own)
        (folder / f"{safe}.SAFE/MTD_MSIL2A.xml").write_text("<n1:Level-2A_User_Product/>")
    return scene


def theia(folder, when, frame=SENTINEL, land=LAND):
    name = f"SENTINEL2B_{when:%Y%m%d}-135000-511_L2A_T21LXH_C_V3-1"
    scene = Scene(name, when, frame, "")
    for code, (band, times, _) in [*_MSI.items()][:-1]:
        own = frame.coarser(times)
        for kind in "FRE", "SRE":
            stored = np.int16(np.rint(land.image(band if kind == "FRE" else "-", when, own)))
            layer = f"{kind}_{code.replace('B0', 'B')}"
            scene.write(layer, folder / name / f"{name}_{layer}.tif", stored, own)
    for times in 1, 2:
        own = frame.coarser(times)
        flags = np.uint8(land.mask(when, own, 0, [3, 33, 128]))
        for layer, stored in (f"CLM_R{times}", flags), (f"EDG_R{times}", 0 * flags):
            scene.write(layer, folder / name / f"MASKS/{name}_{layer}.tif", stored, own)
    return scene


def job_for(url, lake, product="Landsat", **changes):
    settings = {"lake": str(lake), "product": product, "first_year": 2020, "last_year": 2023}
    return Job.model_validate(merged(settings | {"source": {"url": str(url)}}, changes))


def table(job, sql):
    """A query's columns, as arrays."""
    found = query(lake_of(job), sql)
    return {name: found[name].to_numpy(zero_copy_only=False) for name in found.column_names}


def assert_observed(job, days, land=LAND, slack=0):
    """The lake has the land's own values on these dates, each once, with no cloud and no holes.

    `slack` is how many metres a value may lie from its pixel, if it had to be resampled.
    """
    seen = table(job, "from observations")
    pixels = table(job, "select lon, lat from changes")
    assert sorted({*seen["date"].tolist()}) == sorted(days)
    bands = [band for band in BANDS if band in seen]
    assert bands == (job.bands or [*BANDS])
    for when in days:
        own = {name: column[seen["date"] == np.datetime64(when)] for name, column in seen.items()}
        lon, lat = own["lon"].astype(float), own["lat"].astype(float)
        places = {*zip(lon, lat, strict=True)}
        assert len(places) == len(lon)
        is_clear = land.cloud(when, pixels["lat"]) < -0.2 - slack / 50 - 0.02
        assert places >= {*zip(pixels["lon"][is_clear], pixels["lat"][is_clear], strict=True)}
        sure = np.abs(land.beyond(lon, lat)) > slack + 1
        for band in bands:
            expected = land.reflectance(band, when, lon, lat)[sure]
            np.testing.assert_allclose(
                own[band][sure], expected, atol=1.5 + slack / 2, err_msg=f"{band} {when}"
            )


def assert_clearing_found(job, land=DRY, slack=0):
    found = table(
        job,
        "select lon, lat, status, coalesce(change_year, 0) as year from changes"
        " where observed_cells > 0",
    )
    beyond = land.beyond(found["lon"], found["lat"])
    assert {*found["year"][beyond < -slack - 1]} == {2022}
    assert {*found["status"][beyond > slack + 1]} == {"stable"}


def run_and_compare(job, days, land=LAND, slack=0):
    run = run_directly(job)
    assert_observed(job, days, land, slack)
    return run
