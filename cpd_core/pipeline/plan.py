"""Everything that can be checked before any work starts. Nothing is written here."""

from dataclasses import dataclass, field, replace

from cpd_core.assess.references import open_reference
from cpd_core.assess.references.prodes import legend_url
from cpd_core.errors import InputError
from cpd_core.files.storage import Storage
from cpd_core.files.urls import protocol_of
from cpd_core.files.vectors import parts_of
from cpd_core.job.schema import Job
from cpd_core.lake import notices
from cpd_core.lake.layout import Lake, digest
from cpd_core.lake.manifest import absent, manifest_of
from cpd_core.lake.runs import Run, finished_runs, next_run_id, read_record
from cpd_core.modis.catalogue import Catalogue
from cpd_core.modis.region import Region
from cpd_core.pipeline import labels, news, sources
from cpd_core.pipeline.editions import Stage, code_of, editions, read_redone
from cpd_core.pipeline.setup import Setup, lake_of


@dataclass(frozen=True)
class Plan:
    setup: Setup
    fingerprint: str  # of all that could change anything that the run writes
    tile_years: list[sources.TileYear] = field(default_factory=list)  # none if nothing is new
    training_key: str = ""
    settings_key: str = ""  # of all that could change a verdict, but the imagery
    previous_id: str | None = None
    past: news.Past = field(default_factory=news.Past)
    rebuilds: Run | None = None  # the latest run, if nothing is new but its files are not whole
    redone: dict[str, str] = field(default_factory=dict)
    collection: str | None = None
    skipped: dict[str, str] = field(default_factory=dict)


def make_plan(job: Job, redo: Stage | None = None) -> Plan:
    """`redo` has that stage and the later ones done again, whatever the lake holds."""
    region = sources.read_region(job)
    found = sources.survey(job, region)
    labels_key = labels.training_key(job, region) if job.training else ""
    reference_key = _reference_key(job)
    lake = _open_lake(job)
    redone = read_redone(lake, redo)
    edition, settings_key = editions(redone), _settings_key(job, region, labels_key)
    settings = job.model_dump(exclude={"lake", "lake_access", "schedule", "compute"})
    fingerprint = digest(
        [edition["publish"], settings_key, settings, job.compute.block_size, reference_key],
        _imagery_key(found),
    )

    finished = finished_runs(lake)
    latest = read_record(lake, finished[-1]) if finished else None
    same = latest if latest and latest.fingerprint == fingerprint else None
    if same and not absent(lake, manifest_of(lake, same)):
        return Plan(Setup(job, region, tuple(same.years), same.run_id), fingerprint)

    tile_years = sources.cut_up(job, region, found, edition["ingest"])
    collection = next(iter(found.collections), None)
    lake.check(job.product, collection)
    years = _checked_years(job, tile_years)
    # What a prune is deleting cannot be reused, or written again, so it is made under new names.
    condemned = notices.condemned(lake)
    rebuilds = same if same and same.run_id not in condemned else None
    name = digest(fingerprint, sorted(condemned)) if condemned else fingerprint
    run_id = rebuilds.run_id if rebuilds else next_run_id(latest, name)
    earlier = [other for other in finished if other != run_id]
    scoring_key = digest(edition["detect"], sorted(condemned))
    return Plan(
        Setup(job, region, years, run_id, reference_key, scoring_key),
        fingerprint,
        tile_years=[_renamed(unit, condemned) for unit in tile_years],
        training_key=digest(edition["train"], labels_key),
        settings_key=settings_key,
        previous_id=rebuilds.previous if rebuilds else latest.run_id if latest else None,
        past=news.recall(lake, earlier, fingerprint, settings_key, years[-1]),
        rebuilds=rebuilds,
        redone=redone,
        collection=collection,
        skipped=found.bad,
    )


def _checked_years(job: Job, tile_years: list[sources.TileYear]) -> tuple[int, ...]:
    """The run's years, once the labels and the reference have been tried on them."""
    with_data = {unit.year for unit in tile_years}
    if len(with_data) < 2:
        raise InputError(
            f"{job.source.url} has data for {with_data.pop()} alone. A change needs two years."
        )
    years = tuple(range(job.first_year, max(with_data) + 1))
    if job.training:
        labels.check(job, len(years))
    if job.reference:
        open_reference(job, years)
    return years


def _renamed(unit: sources.TileYear, condemned: set[str]) -> sources.TileYear:
    while unit.version in condemned:
        unit = replace(unit, version=digest(unit.version))
    return unit


def _settings_key(job: Job, region: Region, labels_key: str) -> str:
    reading = job.source.model_dump(exclude={"url", "timeline", "access", "skip_bad_files"})
    place = job.region.tiles, region.outline and region.outline.wkb_hex
    method = code_of("detect"), code_of("train"), job.detect.model_dump(), labels_key
    return digest(job.selection, job.first_year, reading, place, method)


def _imagery_key(found: Catalogue) -> str:
    files = [file for granule in found.granules for file in granule.files] + found.tables
    layers = [(granule.date, *layer) for granule in found.granules for layer in granule.layers]
    return digest(sorted({file.identity for file in files}), sorted(layers), sorted(found.bad))


def _open_lake(job: Job) -> Lake:
    lake, protocol = lake_of(job), protocol_of(job.lake)
    if protocol not in ("file", "s3"):
        raise InputError(f"The lake {job.lake} must be a folder or an s3:// prefix.")
    if protocol == "s3" and not lake.storage.has_bucket(job.lake):
        raise InputError(f"The bucket of the lake {job.lake} does not exist. Create it first.")
    if lake.storage.exists(job.lake) and not lake.storage.entry(job.lake).is_folder:
        raise InputError(f"The lake {job.lake} is a file. Name a folder.")
    lake.check(job.product)
    return lake


def _reference_key(job: Job) -> str | None:
    reference = job.reference
    if reference is None:
        return None
    storage = Storage(job.access_to(reference.url, reference.access))
    if storage.entry(reference.url).is_folder:
        files = list(storage.walk(reference.url))
    else:
        files = parts_of(storage, reference.url)
    if reference.kind == "prodes" and storage.exists(legend := legend_url(reference)):
        files.append(storage.entry(legend))
    return digest(reference.model_dump(), job.background, [f.identity for f in files])
