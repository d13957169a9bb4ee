"""Every setting of a job."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PrivateAttr,
    field_validator,
    model_validator,
)

from cpd_core.errors import did_you_mean
from cpd_core.files.table import TableOptions
from cpd_core.grid.grid import Tile
from cpd_core.job.pattern import compile_pattern
from cpd_core.model.settings import DetectSettings
from cpd_core.products import PRODUCTS, product_called
from cpd_core.products.product import Product
from cpd_core.products.scaling import Scaling
from cpd_core.products.season import season_of
from cpd_core.products.selection import Selection
from cpd_core.storage.access import Access
from cpd_core.storage.urls import bucket_of, refuse_secrets

Url = Annotated[str, Field(min_length=1), BeforeValidator(refuse_secrets)]
Units = Literal["0-1", "x10000"]
Scale = Annotated[float, Field(gt=0)]
MonthDay = Annotated[str, Field(pattern=r"^\d\d-\d\d$")]
ProductName = Annotated[
    str,
    AfterValidator(lambda name: product_called(name).name),
    Field(json_schema_extra={"enum": [*PRODUCTS]}),
]
_USUAL_SEASON, _WHOLE_YEAR = (121, 265), (1, 366)
_BAND_ALIASES = {"swir1": "swir16", "swir2": "mir", "swir22": "mir"}
_LAYER = "The layer to use, of a vector file with several."
_ACCESS = "How to reach it on S3. Empty: as for the source, but never with NASA's keys."


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, hide_input_in_errors=True
    )


def _listed(value: Any) -> Any:
    return value if value is None or isinstance(value, list | tuple) else [value]


class Values(TableOptions):
    """The bands and units of stored values. Set these only if an error message asks for them."""

    units: Units | None = Field(
        None, description="Units of the stored values. Empty: detected from the values."
    )
    scale: Scale | dict[str, Scale] | None = Field(
        None, description="The factor that turns a stored value into 0 to 1, such as 0.0001."
    )
    nodata: Annotated[list[float] | None, BeforeValidator(_listed)] = Field(
        None, description="Stored values of the bands that mean no data, beside the usual fill."
    )

    pattern: str | None = Field(
        None, description="How files or layers are named, such as {band}_{day}{month}{year}."
    )
    band: str | None = Field(None, description="The band of files and layers that name none.")

    @field_validator("pattern")
    @classmethod
    def _pattern(cls, pattern: str | None) -> str | None:
        if pattern:
            compile_pattern(pattern)
        return pattern or None

    @model_validator(mode="after")
    def _scale_or_units(self) -> Self:
        if self.units and self.scale:
            raise ValueError("give `scale` or `units`, and not both")
        return self


class Source(Values):
    """The imagery."""

    url: Url = Field(
        description="A folder, an S3 prefix, a table, a list of links, or an archive to search."
    )
    timeline: Url | None = Field(
        None, description="Dates of the layers of GeoTIFF stacks. Empty: timeline.txt beside them."
    )
    collection: str | None = Field(
        None, pattern=r"^\d{3}$", description='Collection to use where there are several, as "061".'
    )
    urls: dict[str, Url] = Field(
        {}, description="By product, the address of those that `url` lacks."
    )
    offset: Literal["none", "all", "since-2022"] | None = Field(
        None, description="Which Sentinel-2 images hold ESA's offset of 1000. Empty: detected."
    )
    quality: dict[str, list[Annotated[int, Field(ge=0, le=255)]] | Literal["any"]] = Field(
        {}, description='Values that pass each quality check, or "any".'
    )
    skip_bad_files: bool = Field(
        False, description="Go on past truncated or foreign files, and list them in the report."
    )
    access: Access = Field(Access(), description="How to reach the imagery on S3.")


class Area(Section):
    """Where to look: what all the given limits have in common. Empty: wherever there are data."""

    tiles: list[str] = Field([], description="Tiles of the product's grid, such as h12v10.")
    box: list[float] | None = Field(None, description="West, south, east, north, in degrees.")
    polygons: Url | None = Field(None, description="A polygon file, in any CRS.")
    layer: str | None = Field(None, description=_LAYER)

    @field_validator("tiles")
    @classmethod
    def _tiles(cls, names: list[str]) -> list[str]:
        return sorted({str(Tile.parse(name)) for name in names})

    @field_validator("box")
    @classmethod
    def _box(cls, box: list[float] | None) -> list[float] | None:
        if not box:
            return None
        if len(box) != 4 or max(map(abs, box[::2])) > 180 or not -90 <= box[1] < box[3] <= 90:
            raise ValueError("give west, south, east and north in degrees, with south below north")
        if box[0] >= box[2] and not box[0] > 0 > box[2]:
            raise ValueError("west must be less than east, unless the box crosses the date line")
        return box


class Training(Values):
    """Where the classes come from: one of series, labels, land_cover and model. It is optional."""

    background: str = Field("Forest", description="The class that change is measured from.")
    series: Url | None = Field(None, description="A long table of labelled series.")
    labels: Url | None = Field(
        None, description="Points or polygons with a class and years, to sample from the imagery."
    )
    land_cover: Url | None = Field(
        None, description="MCD12Q1 granules, or NASA's archive, from which to draw stable pixels."
    )
    model: Url | None = Field(None, description="A model file from an earlier run.")
    layer: str | None = Field(None, description=_LAYER)
    per_class: int = Field(
        1000, ge=10, description="Most pixel-years drawn for a class from labels or land_cover."
    )
    access: Access | None = Field(None, description=_ACCESS)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if sum(map(bool, [self.series, self.labels, self.land_cover, self.model])) != 1:
            raise ValueError(
                "give exactly one of series, labels, land_cover and model, or leave [training] out"
            )
        return self

    @property
    def url(self) -> str:
        return str(self.series or self.labels or self.land_cover or self.model)


class Reference(TableOptions):
    """What the results are scored against."""

    url: Url | Annotated[list[Url], Field(min_length=1)] = Field(
        description="A raster, a polygon file, a table or a folder; or a list of rasters or layers."
    )
    layer: str | None = Field(None, description=_LAYER)
    kind: Literal["class_maps", "prodes", "hansen", "points"] = Field(
        description="Yearly class maps, PRODES, Hansen loss years, or labelled points."
    )
    background: list[int | str] = Field(
        [], description="Its codes or labels for the background. Empty: the training background."
    )
    nodata: list[int] | None = Field(
        None, description="Codes of a raster that mean no data, beside the file's own."
    )
    legend: Url | dict[str, str] | None = Field(
        None, description="Class names of a PRODES raster's codes: a .qml, a .csv or a table."
    )
    first_year: int | None = Field(None, description="Year of the first layer of class maps.")
    last_year: int | None = Field(None, description="Last year mapped. Empty: read from the file.")
    baseline_year: int = Field(2007, description="The PRODES class that holds all older clearing.")
    access: Access | None = Field(None, description=_ACCESS)

    @model_validator(mode="after")
    def _one_file(self) -> Self:
        if len(self.urls) > 1 and self.kind == "points":
            raise ValueError("points are one file. Give one url")
        return self

    @property
    def urls(self) -> list[str]:
        return _listed(self.url)

    @property
    def name(self) -> str:
        return ", ".join(self.urls)


class Zones(Section):
    """Polygons, such as districts or farms, for each of which the areas are summed."""

    url: Url = Field(description="A polygon file, in any CRS.")
    name: str = Field("name", min_length=1, description="The field that names a zone.")
    layer: str | None = Field(None, description=_LAYER)


class Burned(TableOptions):
    """A map of fires, by which each patch says whether it burnt."""

    url: Url = Field(description="A folder of MCD64A1, or polygons with a date or a year.")
    layer: str | None = Field(None, description=_LAYER)


class Compute(Section):
    """How the work is spread. Results do not depend on it."""

    workers: int | None = Field(None, ge=1, description="Tasks at once. Empty: one for each core.")
    block_size: int = Field(
        200, ge=1, le=600, description="Pixels along a block's side, rounded up to 40s."
    )
    dask: Url | None = Field(
        None, description='"local", or the address of a Dask scheduler. Empty: threads.'
    )


class Job(Section):
    """Find land cover change in one region."""

    name: str = Field("cpd", min_length=1, description="Title of the report and the deployments.")
    lake: Url = Field(description="Folder or s3:// prefix for everything that is written.")
    product: ProductName | Annotated[list[ProductName], Field(min_length=1)] = Field(
        "MCD43A4", description="The imagery's product, or several that make one record."
    )
    bands: list[str] = Field([], description="Such as red, nir, mir or ndvi. Empty: all of them.")
    first_year: int = Field(ge=1982, le=2100, description="First season.")
    last_year: int | None = Field(
        None, ge=1982, le=2100, description="Last season. Empty: the latest with data."
    )
    first_day: int | None = Field(
        None, ge=1, le=366, description="Day of the year that opens the season. Empty: the usual."
    )
    last_day: int | None = Field(
        None, ge=1, le=366, description="Day that closes it; before first_day to cross New Year."
    )
    step_days: int | None = Field(
        None, ge=1, description="Days between dates, or in a composite. Empty: the usual."
    )
    dates: list[Annotated[int, Field(ge=1, le=366)]] | list[MonthDay] | None = Field(
        None,
        description='Your own composites: days of the year, or as "05-15". Empty: detected.',
    )
    schedule: str | None = Field(None, description="Cron line, in UTC, for `cpd serve`.")
    source: Source
    region: Area = Area()
    training: Training | None = None
    detect: DetectSettings = DetectSettings()
    reference: Reference | None = None
    zones: Zones | None = None
    burned: Burned | None = None
    compute: Compute = Compute()
    lake_access: Access = Field(Access(), description="How to reach the lake on S3.")
    _file: str | None = PrivateAttr(None)

    @model_validator(mode="after")
    def _one_record(self) -> Self:
        first, *others = products = self.products
        if len({*products}) < len(products):
            raise ValueError("product names one product twice")
        for other in others:
            if other.is_irregular != first.is_irregular:
                raise ValueError(
                    f"{first.name} and {other.name} cannot make one record, since their pixels "
                    "differ too much in size. Give each a job of its own"
                )
            if not all(map(other.has_date, season_of(first, *self.span).dates(2001))):
                raise ValueError(f"{other.name} lacks dates of {first.name}, so it cannot join it")
        for name in self.source.urls:
            if product_called(name) not in products:
                raise ValueError(f"source.urls names {name}, which is not in `product`")
        if first.has_own_grid and self.region.tiles:
            raise ValueError(
                f"region.tiles: {first.name} has no fixed tiles. Give a box or polygons"
            )
        if first.has_own_grid and self.training and self.training.land_cover:
            raise ValueError(f"training.land_cover is too coarse for {first.name}. Use `labels`")
        if first.is_irregular and self.dates:
            raise ValueError(f"`dates` does not go with {first.name}, which takes any dates")
        return self

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        product = self.products[0]
        if unknown := [t for t in self.region.tiles if not product.grid.window(Tile.parse(t))]:
            last = product.grid.tiles(product.grid.extent)[-1]
            raise ValueError(
                f"region.tiles: '{unknown[0]}' is not a tile; they run from h00v00 to {last}"
            )
        named = {"bands": self.bands}
        for key, section in ("source", self.source), ("training", self.training):
            if section and section.band:
                named[f"{key}.band"] = [section.band]
            if section and isinstance(section.scale, dict):
                named[f"{key}.scale"] = [*section.scale]
        for key, name in ((key, name) for key, names in named.items() for name in names):
            for each in self.products if key == "bands" else [product]:
                if self._band(name) not in each.bands:
                    hint = did_you_mean(name, each.bands)
                    raise ValueError(f"{key}: {each.name} has no band '{name}'. {hint}")
        checks = {check.name: None for each in self.products for check in each.checks}
        for name in self.source.quality.keys() - checks:
            hint = did_you_mean(name, checks)
            raise ValueError(f"source.quality: {product.name} has no check '{name}'. {hint}")
        if self.step_days and (self.dates or product.step is None):
            raise ValueError("step_days does not go with `dates`, or with a monthly product")
        if self.step_days and product.step and self.step_days % product.step:
            raise ValueError(f"step_days must be a multiple of {product.step} for {product.name}")
        if self.last_year is not None and self.last_year <= self.first_year:
            raise ValueError("last_year must come after first_year, since a change needs two years")
        if not self.training and (setting := self.detect.needing_labels()):
            raise ValueError(f"detect: {setting} needs labels. Add [training], or leave it out")
        selection = self.selection
        if len(set(selection.bands)) < len(selection.bands):
            raise ValueError("bands names one band twice")
        if not 0 < len(selection.season.days) <= 92:
            raise ValueError(
                f"the season holds {len(selection.season.days)} dates of {product.name}; it needs "
                "1 to 92. Change first_day, last_day, step_days or dates"
            )
        return self

    @property
    def products(self) -> list[Product]:
        """The first gives the grid, the dates and the defaults."""
        return [PRODUCTS[name] for name in _listed(self.product)]

    @property
    def span(self) -> tuple[int, int]:
        """The season's first and last day of the year."""
        first, last = _WHOLE_YEAR if self.products[0].takes_all else _USUAL_SEASON
        return self.first_day or first, self.last_day or last

    def _band(self, name: str) -> str | None:
        """The common name of a band, given any of its names. None if instruments differ on it."""
        facts = (each for product in self.products for each in (product, *product.instruments))
        keys = {each.layer_called(name) for each in facts} - {None}
        return keys.pop() if len(keys) == 1 else _BAND_ALIASES.get(name.casefold())

    @property
    def file(self) -> str | None:
        """The address of the job file that it was read from."""
        return self._file

    def from_file(self, url: str | None) -> Self:
        """A copy that records the address of its job file."""
        job = self.model_copy()
        job._file = url
        return job

    @property
    def background(self) -> str:
        """The name of the class from which change is measured."""
        return self.training.background if self.training else "Forest"

    def access_to(self, url: str, given: Access | None = None, archived: bool = False) -> Access:
        """How to reach a file other than imagery, unless its section has `given` an access.

        `archived` says that the file may be in NASA's buckets.
        """
        source, bucket = self.source.access, bucket_of(url)
        with_imagery = bucket == bucket_of(self.source.url)
        if given:
            return given
        if source.earthdata:  # those keys open NASA's buckets, and no other
            at_nasa = archived and (with_imagery or str(bucket).startswith("lp-prod-"))
            return source if at_nasa else self.lake_access
        with_lake = bucket == bucket_of(self.lake) and not with_imagery
        return self.lake_access if source.anonymous and with_lake else source

    @property
    def selection(self) -> Selection:
        """The product, bands, season, quality rule and scaling that the job selects."""
        first, *others = products = self.products
        shared = [band for band in first.bands if all(band in each.bands for each in products)]
        return Selection(
            first.name,
            tuple(str(self._band(name)) for name in self.bands or shared),
            season_of(first, *self.span, self.step_days, self.dates),
            self.source.quality,
            self.scaling(self.source),
            others=tuple(each.name for each in others),
        )

    def scaling(self, values: Values) -> Scaling:
        scale = values.scale
        if not isinstance(scale, dict):
            scale = dict.fromkeys(self.products[0].bands, scale) if scale else {}
        by_key = {str(self._band(name)): factor for name, factor in scale.items()}
        nodata = None if values.nodata is None else tuple(values.nodata)
        return Scaling(by_key, values.units, nodata)
