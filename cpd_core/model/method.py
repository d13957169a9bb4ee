"""The interface of a detection method."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cpd_core.errors import InputError, counted
from cpd_core.model.classes import ClassModel
from cpd_core.model.events import Events
from cpd_core.model.kernels.stored import Stored
from cpd_core.model.likelihood import Gaussians
from cpd_core.model.results import UNLABELLED, Detection
from cpd_core.model.segments import Segments
from cpd_core.model.settings import DetectSettings
from cpd_core.model.weights import Weights

RATES = {"pi_0", "pi_r", "pi_never"}
_CASE_STUDY = {"pi_0": 1e-10, "pi_r": 0.01}  # the values of section 3.2


class Scores(NamedTuple):
    """What a method keeps of the imagery. No later step reads the imagery again."""

    values: np.ndarray  # (pixel, year, score) of float32; each method defines its scores
    observed: np.ndarray  # (pixel, year): number of observed cells

    def take(self, pixels: slice | np.ndarray) -> "Scores":
        """Select pixels."""
        return Scores(self.values[pixels], self.observed[pixels])

    def without_last_year(self) -> "Scores":
        """Return a copy in which the last year was not observed."""
        values, observed = self.values.copy(), self.observed.copy()
        values[:, -1] = observed[:, -1] = 0
        return Scores(values, observed)

    @classmethod
    def join(cls, parts: Sequence["Scores"]) -> "Scores":
        """Concatenate along the pixels."""
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


Summary = Sequence[np.ndarray]
Item = TypeVar("Item")


@dataclass(frozen=True)
class Lazily(Sequence[Item]):
    """A sequence whose item i is `read(sources[i])`. It is not cached, to save memory."""

    read: Callable[[Any], Item]
    sources: Sequence[Any]

    def __len__(self) -> int:
        return len(self.sources)

    def __getitem__(self, index: Any) -> Any:
        return self.read(self.sources[index])


class Method(ABC):
    """A way to detect change, in steps that can run on separate blocks of pixels.

    Each block is scored and summarised. Then `reduce` runs once, and each block is decided.

    Args:
        model: The classes, or None for a job with no labels.
        settings: The priors and options.
        n_years: The length of the record.
        bands: The common name of each band, if known.
    """

    def __init__(
        self,
        model: ClassModel | None,
        settings: DetectSettings,
        n_years: int,
        bands: Sequence[str] = (),
    ) -> None:
        self.model = model and _allowed_classes(model, settings)
        self.classes = self.model.classes if self.model else UNLABELLED
        self.settings, self.bands = settings, bands
        self.segments = Segments(n_years)
        self.concentration = settings.concentration(self.classes[1:])
        self.prior_alpha = self.concentration / self.concentration.sum()
        self.given_rates = settings.model_dump(include=RATES, exclude_none=True)
        self.rates = _CASE_STUDY | self.given_rates
        # "Never background" is a change from before the record, so it gets the same prior.
        self.rates.setdefault("pi_never", self.rates["pi_0"])

    @abstractmethod
    def summarise(self, scores: Scores) -> Summary:
        """Extract what `reduce` needs from a block. Pixels that cannot affect it are left out."""

    @abstractmethod
    def reduce(self, summaries: Sequence[Summary]) -> Weights:
        """Estimate the parameters that the region shares, reading one summary at a time."""

    @abstractmethod
    def decide(self, scores: Scores, weights: Weights) -> Detection:
        """Compute each pixel's results from its scores and the region's parameters."""

    @abstractmethod
    def provisional(
        self, scores: Scores, weights: Weights, found: Detection
    ) -> tuple[np.ndarray, np.ndarray]:
        """Mark the pixels, and the events, that rest on the last season while it is under way."""


class PaperModel(Method):
    """A method that gives a class to each year, by the likelihood of the paper."""

    @cached_property
    def gaussians(self) -> Gaussians:
        """The likelihood of the background and of each change class."""
        settings = self.settings
        assert self.model, "only adaptive runs without classes"
        return Gaussians.of_classes(
            self.model, settings.kappa_0, settings.kappa_c, settings.components
        )

    @abstractmethod
    def score(self, x: np.ndarray | Stored) -> Scores:
        """Reduce x (pixel, year, band, date) to a few numbers for each year. No prior is used."""

    def provisional(
        self, scores: Scores, weights: Weights, found: Detection
    ) -> tuple[np.ndarray, np.ndarray]:
        without = self.decide(scores.without_last_year(), weights)
        events = ~np.isin(_keys(found.events), _keys(without.events))
        names = "change_year", "status_code", "recovery_year"
        differs = np.any([getattr(found, name) != getattr(without, name) for name in names], axis=0)
        pixels = (found.change_year >= 0) & differs
        pixels[found.events.pixel[events]] = True
        return pixels, events


def _keys(events: Events) -> np.ndarray:
    return (events.pixel << 10) + (events.year << 2) + 2 * events.regrowth + events.whole


def _allowed_classes(model: ClassModel, settings: DetectSettings) -> ClassModel:
    background, *others = model.classes
    allowed = list(dict.fromkeys(settings.change_classes or others))
    if background in allowed:
        raise InputError(
            f"detect.change_classes holds the background class '{background}'. Remove it."
        )
    if not allowed:
        raise InputError(f"The model has only the class '{background}'. Train on two or more.")
    if (settings.components or 0) > model.n_bands:
        raise InputError(
            f"detect.components is {settings.components}, but the model has only "
            f"{counted(model.n_bands, 'band')}."
        )
    return model.select([background, *allowed])


def less_background(values: np.ndarray) -> np.ndarray:
    """Subtract the background's value: (..., class) becomes (..., change class)."""
    return (values[..., 1:] - values[..., :1]).astype(np.float32)
