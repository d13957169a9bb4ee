"""Area and accuracy from a stratified random sample, after Olofsson et al. (2014).

Remote Sensing of Environment 148, 42–57. The map's classes are the strata.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv

_Z = 1.96


@dataclass(frozen=True)
class Estimates:
    """Arrays over the classes. A margin is half a 95% interval; NaN is "cannot be estimated"."""

    area: np.ndarray
    area_margin: np.ndarray
    users: np.ndarray
    users_margin: np.ndarray
    producers: np.ndarray
    producers_margin: np.ndarray
    overall: float
    overall_margin: float


def estimate(counts: np.ndarray, mapped: np.ndarray) -> Estimates:
    """Estimate each class's area and accuracy.

    Args:
        counts: Sample units by (map class, reference class).
        mapped: Each class's area on the map. The estimated areas have the same unit.
    """
    drawn = counts.sum(axis=1, keepdims=True)
    shares = counts / np.maximum(drawn, 1)
    variances = shares * (1 - shares) / np.maximum(drawn - 1, 1)
    areas, area_variances = mapped[:, None] * shares, mapped[:, None] ** 2 * variances
    area, right, right_variance = areas.sum(axis=0), np.diag(areas), np.diag(area_variances)
    omitted_variance = area_variances.sum(axis=0) - right_variance
    true_area = np.where(area > 0, area, np.nan)
    producers = right / true_area
    spread = (1 - producers) ** 2 * right_variance + producers**2 * omitted_variance
    on_map = np.where(drawn[:, 0] > 0, 1, np.nan)
    return Estimates(
        area=area,
        area_margin=_Z * np.sqrt(area_variances.sum(axis=0)),
        users=on_map * np.diag(shares),
        users_margin=on_map * _Z * np.sqrt(np.diag(variances)),
        producers=producers,
        producers_margin=_Z * np.sqrt(spread) / true_area,
        overall=float(right.sum() / mapped.sum()),
        overall_margin=float(_Z * np.sqrt(right_variance.sum()) / mapped.sum()),
    )


def part_of(hits: np.ndarray, drawn: np.ndarray, mapped: np.ndarray) -> np.ndarray:
    """Estimate the area of any part of the land, such as one year's loss in one zone.

    The estimate is Stehman's (2014). A part has few units, often none, so its interval is Fay and
    Feuer's (1997) and not the normal one, which would be far too narrow.

    Args:
        hits: (part, stratum): the sample units that belong to the part.
        drawn: (stratum,): all sample units.
        mapped: (stratum,): the area on the map.

    Returns:
        (3, part): the area, and the ends of its 95% interval.
    """
    weight, shares = mapped / np.maximum(drawn, 1), hits / np.maximum(drawn, 1)
    area = hits @ weight
    scale = mapped**2 / np.maximum(drawn - 1, 1)
    variance = (shares * (1 - shares)) @ scale
    # The high end has one hit more, in the stratum where that weighs most. Where most units are
    # hits, the low end has two misses more, as in Agresti and Coull's interval.
    more = (weight * (shares < 1)).max(axis=1)
    doubted = np.where(shares > 0.5, (hits + 2) / (drawn + 4), shares)

    def quantile(mean: np.ndarray, variance: np.ndarray, level: float) -> np.ndarray:
        mean, variance = np.maximum(mean, 1e-9), np.maximum(variance, 1e-18)
        return gammaincinv(mean**2 / variance, level) * variance / mean

    low = quantile(area, (doubted * (1 - doubted)) @ scale, 0.025) * (area > 0)
    return np.array([area, low, quantile(area + more, variance + more**2, 0.975)])
