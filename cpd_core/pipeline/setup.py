"""What every step from scoring on is given. It is small, and holds no secret."""

from dataclasses import dataclass

from cpd_core.lake.layout import Lake
from cpd_core.model.settings import DetectSettings
from cpd_core.products.selection import Selection


@dataclass(frozen=True)
class Setup:
    lake: Lake
    selection: Selection
    settings: DetectSettings
    years: tuple[int, ...]
    run_id: str
    scoring_key: str = ""  # goes into the name of every state, score and weight
    deciding_key: str = ""  # a digest of all that could change a result, apart from the imagery
    previous_id: str | None = None  # the run from which unchanged results may be copied
