"""Bayesian detection of land cover change in cloudy MODIS time series.

These names are the public Python interface. The subpackages are internal.
"""

from importlib import import_module
from typing import Any

from cpd_core.errors import InputError
from cpd_core.model.classes import ClassModel
from cpd_core.model.detection import detect
from cpd_core.model.imputation import impute
from cpd_core.model.likelihood import log_likelihood
from cpd_core.model.results import Detection
from cpd_core.model.training import train

# Imported when first used, since they bring xarray and the storage libraries along.
_FOR_NOTEBOOKS = {"detect_cube": "cube", "read_table": "notebook"}

__all__ = ["ClassModel", "Detection", "InputError", "detect", "impute", "log_likelihood", "train"]
__all__ += _FOR_NOTEBOOKS


def __getattr__(name: str) -> Any:
    if name not in _FOR_NOTEBOOKS:
        raise AttributeError(f"module 'cpd_core' has no attribute '{name}'")
    return getattr(import_module(f"cpd_core.inquiry.{_FOR_NOTEBOOKS[name]}"), name)
