"""The model file: JSON that records what the model was trained for."""

import json
from dataclasses import dataclass
from typing import Any

from cpd_core.errors import InputError
from cpd_core.lake.encoding import decode_json, require_format
from cpd_core.lake.layout import Lake
from cpd_core.lake.upgrade import upgrade_validation
from cpd_core.model.classes import ClassModel
from cpd_core.products.scaling import UNITS
from cpd_core.products.season import Periods
from cpd_core.products.selection import Selection
from cpd_core.storage import limits
from cpd_core.storage.store import Storage

_ARRAYS = ("means", "spectral", "temporal")


@dataclass(frozen=True)
class ModelFile:
    """Class parameters, the bands and season that they fit, and their cross-validation."""

    model: ClassModel
    made_for: dict[str, Any]
    validation: dict[str, Any]

    @classmethod
    def read(cls, storage: Storage, url: str) -> "ModelFile":
        """Read a user's copy of a model. It may have been edited, so its checksum is ignored."""
        data = storage.read(url, limits.MODEL_BYTES)
        return cls._parse(data, url)

    @classmethod
    def of_lake(cls, lake: Lake, key: str) -> "ModelFile":
        """Read a model from a lake's `models` folder, and check it for damage."""
        data = lake.read(lake.model(key))
        decode_json(data, lake.model(key))
        return cls._parse(data, lake.model(key))

    @classmethod
    def _parse(cls, data: bytes, url: str) -> "ModelFile":
        try:
            content = json.loads(data)
            require_format(content["format"], url)
            model = ClassModel(content["classes"], *(content[name] for name in _ARRAYS))
            return cls(model, dict(content["made_for"]), upgrade_validation(content["validation"]))
        except InputError as error:
            raise InputError(str(error) if url in str(error) else f"{url}: {error}") from None
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{url} is not a whole cpd model. Name a file from a lake's models folder."
            ) from None

    def write(self, lake: Lake, url: str) -> None:
        arrays = {name: getattr(self.model, name).tolist() for name in _ARRAYS}
        about = {"made_for": self.made_for, "validation": self.validation}
        lake.write_json(url, {"classes": self.model.classes, **about, **arrays})

    def require_fit(self, selection: Selection, background: str, url: str) -> None:
        """Raise InputError unless the model was trained for this selection and background."""
        have = self.made_for | {"background": self.model.classes[0]}
        differences = [
            f"its {key} is {have.get(key)}, and the job's is {wanted}"
            for key, wanted in (purpose(selection) | {"background": background}).items()
            if have.get(key) != wanted
        ]
        if differences:
            raise InputError(
                f"The model {url} does not fit the job: {'; '.join(differences)}. "
                "Change the job, or train a new model."
            )


def purpose(selection: Selection) -> dict[str, Any]:
    """What a model must have been trained for, to be used on this selection."""
    season = selection.season
    return ({"last_day": season.last_day} if isinstance(season, Periods) else {}) | {
        "product": selection.product_name,
        "bands": list(selection.bands),
        "season": list(selection.season.days),
        "units": UNITS,
    }
