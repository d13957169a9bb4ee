"""What the pixels nearby say of a pixel's year."""

import numpy as np
from scipy.sparse import csr_array

from cpd_core.model.adaptive.dynamics import HALF, MOST_RATE, OFF
from cpd_core.model.adaptive.robust import median, shifted
from cpd_core.model.kernels.constants import CELL
from cpd_core.model.kernels.states import Fixed, Yearly
from cpd_core.model.places import Places, neighbours_of, place_keys

_SIDE = CELL // 2  # pixels
_TRUST = 20  # the cell counts as this many of a square's pixels
_MOST_WEATHER = 4.0  # of a step that lasts, in units of noise


class Squares:
    """The quarters of a cell."""

    def __init__(self, places: Places) -> None:
        keys = place_keys(places[0] // _SIDE, places[1] // _SIDE)
        _, self.of_pixel, self.sizes = np.unique(keys, return_inverse=True, return_counts=True)
        self._members = csr_array(
            (np.ones(len(keys)), (self.of_pixel, np.arange(len(keys)))),
            (len(self.sizes), len(keys)),
        )

    def medians(self, values: np.ndarray) -> np.ndarray:
        """(square, year) of values (pixel, year), shrunk toward 0; 0 in squares with few pixels."""
        full = np.flatnonzero(self.sizes >= _TRUST)
        order = np.argsort(self.of_pixel, kind="stable")
        slot = np.arange(self.sizes.max(initial=0))
        members = order[
            np.minimum((self.sizes.cumsum() - self.sizes)[full, None] + slot, len(order) - 1)
        ]
        table = np.where((slot < self.sizes[full, None])[..., None], values[members], np.nan)
        count = np.isfinite(table).sum(axis=1)
        result = np.zeros((len(self.sizes), values.shape[1]), np.float32)
        result[full] = median(table, axis=1, empty=0) * count / (count + _TRUST)
        return result

    def rates(self, chance: np.ndarray, among: np.ndarray, usual: np.ndarray) -> np.ndarray:
        """Each pixel's rate (pixel, year) from its square's other pixels, shrunk toward `usual`."""
        events, count = (
            (self._members @ own).astype(np.float32)[self.of_pixel] - own
            for own in (chance * among, among.astype(np.float32))
        )
        rate = (np.maximum(events, 0) + _TRUST * usual) / (count + _TRUST)
        return np.minimum(rate, MOST_RATE).astype(np.float32)


def with_local_weather(squares: Squares, yearly: Yearly, fixed: Fixed) -> Yearly:
    """Where most intact land browns together, a level may drift too, and a loss must stand out.

    It may be a drought that the cell's weather missed, or a wide fire. So the allowance is
    limited for a step that lasts, and is not for one that is gone two years later.
    """
    z = np.where(yearly.noise > 0, yearly.reading, np.nan).astype(np.float32)
    intact = np.where(z < (fixed.intact + fixed.reach)[:, None], z, np.nan)
    step = squares.medians(z - shifted(intact, 1, np.nan))
    later = step + shifted(step, -1) + shifted(step, -2)
    passing = step - np.maximum(later, 0)
    allowed = np.maximum(step.clip(0, _MOST_WEATHER), passing)[squares.of_pixel]
    room = np.maximum(HALF / OFF * fixed.reach[:, None], yearly.smallest)
    return yearly._replace(
        smallest=np.minimum(yearly.smallest + allowed, room),
        drift=yearly.drift + (np.minimum(allowed, _MOST_WEATHER) / 3) ** 2,
    )


def pulled_toward_neighbours(
    rate: np.ndarray, p_rise: np.ndarray, seen: np.ndarray, places: Places, pull: float
) -> np.ndarray:
    """The spatial prior: with chance `pull`, a pixel does as one of its 8 neighbours did."""
    # The last row stands for a neighbour that is not there.
    heard = np.vstack([np.where(seen, p_rise, np.nan), np.full_like(rate[:1], np.nan)])
    around = np.zeros_like(rate)
    for side in neighbours_of(*places).T:
        around += np.where(np.isnan(heard[side]), rate, heard[side]) / 8
    return (1 - pull) * rate + pull * around
