"""Bayesian detection of land cover change in cloudy MODIS time series.

These names are the public Python interface. The subpackages are internal.
"""

from cpd_core.errors import InputError
from cpd_core.model.classes import ClassModel
from cpd_core.model.detection import detect
from cpd_core.model.imputation import impute
from cpd_core.model.likelihood import log_likelihood
from cpd_core.model.results import Detection
from cpd_core.model.training import train

__all__ = ["ClassModel", "Detection", "InputError", "detect", "impute", "log_likelihood", "train"]
