"""A run's method, and where its stored work lies."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cpd_core.grid.pixels import Pixels
from cpd_core.lake.models import ModelFile
from cpd_core.lake.pixel_years import Block
from cpd_core.model.adaptive.method import CLASSES
from cpd_core.model.detection import METHODS
from cpd_core.model.method import Method, Scores
from cpd_core.pipeline.setup import Setup
from cpd_core.storage.digest import digest
from cpd_core.storage.urls import name_of

_OF_CLASSES = {"method", "change_classes", "kappa_0", "kappa_c", "components"}
_OF_THE_SMOOTHER = {"pi_0", "pi_r", "pi_never", "spatial"}


@dataclass(frozen=True)
class Detector:
    """It is small, so tasks can be given it."""

    setup: Setup
    model_key: str | None

    @cached_property
    def method(self) -> Method:
        setup, settings, model = self.setup, self.setup.settings, None
        if self.model_key:
            model = ModelFile.of_lake(setup.lake, self.model_key).model
            settings = settings.limited_to(model.classes)  # the region may lack a named class
        return METHODS[settings.method](model, settings, len(setup.years), setup.selection.bands)

    @property
    def is_adaptive(self) -> bool:
        return self.setup.settings.method == "adaptive"

    def state_url(self, block: Block) -> str:
        """Where method `adaptive` keeps what it has read of all seasons but the last."""
        return self._url("states", block.seasons(slice(-1)), _OF_CLASSES)

    def scores_url(self, block: Block) -> str:
        if self.is_adaptive:  # named for their columns, so that an older run's are not misread
            return self._url("scores", block, _OF_CLASSES | _OF_THE_SMOOTHER, CLASSES.start)
        return self._url("scores", block, _OF_CLASSES)

    def summary_url(self, block: Block) -> str:
        priors = self.setup.settings.model_dump(exclude={"start"})
        key = digest(name_of(self.scores_url(block)), priors)
        return self.setup.lake.work("summaries", f"{key}.npy")

    def weights_url(self, blocks: Sequence[Block]) -> str:
        key = digest([name_of(self.summary_url(b)) for b in blocks], self.setup.settings.start)
        return self.setup.lake.work("weights", f"{key}.json")

    def work_of(self, block: Block) -> list[str]:
        """The addresses of what scoring a block stores."""
        state = [self.state_url(block)] if self.is_adaptive else []
        return [*state, self.scores_url(block), self.summary_url(block)]

    def read_scores(self, block: Block) -> tuple[Pixels, Scores]:
        rows, cols, ids, *scores = self.setup.lake.read_arrays(self.scores_url(block))
        writable = (np.require(array, None, ["A", "W"]) for array in scores)
        return Pixels.of_arrays(rows, cols, ids), Scores(*writable)

    def _url(self, kind: str, block: Block, settings: set[str], *more: int) -> str:
        setup = self.setup
        # Only classes are scored on composites, from which the steps between sensors are taken out.
        model = self.model_key and (self.model_key, setup.selection.steps)
        given = setup.settings.model_dump(include=settings)
        # A block may have no file before the last season, whose name would stand for these.
        shape = setup.selection.bands, setup.selection.season.days, [*setup.selection.sensors]
        imagery = str(block), block.key(setup.lake)
        key = digest(setup.scoring_key, model, given, shape, *imagery, *more)
        return setup.lake.work(kind, f"{key}.npy")
