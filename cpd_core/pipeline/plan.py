"""Everything that can be checked before any work starts. Nothing is written here."""

from dataclasses import dataclass, field
from importlib.metadata import version

from cpd_core.assess.references import open_reference
from cpd_core.assess.references.prodes import legend_url
from cpd_core.errors import InputError
from cpd_core.files.storage import Storage
from cpd_core.files.urls import protocol_of
from cpd_core.files.vectors import parts_of
from cpd_core.job.schema import Job
from cpd_core.lake.layout import FORMAT, Lake, digest
from cpd_core.lake.runs import finished_runs, next_run_id, read_run
from cpd_core.modis.region import Region
from cpd_core.pipeline import labels, sources


@dataclass(frozen=True)
class Setup:
    """What every task of a run is given: small, and free of secrets."""

    job: Job
    region: Region
    years: tuple[int, ...]
    run_id: str
    reference_key: str | None = None
    release: str = version("cpd")  # scores of one release are not reused by another

    @property
    def lake(self) -> Lake:
        return lake_of(self.job)


@dataclass(frozen=True)
class Plan:
    setup: Setup
    fingerprint: str
    previous_id: str | None
    tile_years: list[sources.TileYear] = field(default_factory=list)  # none if nothing is new
    training_key: str = ""
    collection: str | None = None
    skipped: dict[str, str] = field(default_factory=dict)


def lake_of(job: Job) -> Lake:
    return Lake(job.lake, Storage(job.lake_access))


def make_plan(job: Job) -> Plan:
    region = sources.read_region(job)
    found = sources.survey(job, region)
    training_key = labels.training_key(job, region) if job.training else ""
    reference_key = _reference_key(job)
    files = [file for granule in found.granules for file in granule.files] + found.tables
    layers = [(g.date, index) for g in found.granules for _, index in g.tiffs.values()]
    settings = job.model_dump(exclude={"lake", "lake_access", "schedule", "compute"})
    fingerprint = digest(
        [FORMAT, version("cpd"), settings, job.compute.block_size],
        [region.outline and region.outline.wkb_hex, training_key, reference_key],
        [sorted({file.identity for file in files}), sorted(layers), sorted(found.bad)],
    )

    lake = _open_lake(job)
    previous = read_run(lake) if finished_runs(lake) else None
    if previous and previous.fingerprint == fingerprint:
        return Plan(
            Setup(job, region, tuple(previous.years), previous.run_id), fingerprint, previous.run_id
        )

    tile_years = sources.cut_up(job, region, found)
    collection = next(iter(found.collections), None)
    lake.check(job.product, collection)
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
    setup = Setup(job, region, years, next_run_id(previous, fingerprint), reference_key)
    previous_id = previous.run_id if previous else None
    return Plan(setup, fingerprint, previous_id, tile_years, training_key, collection, found.bad)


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
    storage = Storage(reference.access or job.source.access)
    if storage.entry(reference.url).is_folder:
        files = list(storage.walk(reference.url))
    else:
        files = parts_of(storage, reference.url)
    if reference.kind == "prodes" and storage.exists(legend := legend_url(reference)):
        files.append(storage.entry(legend))
    return digest(reference.model_dump(), job.background, [f.identity for f in files])
