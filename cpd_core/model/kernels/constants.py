"""The hand-set constants of the default method's filter. docs/adaptive.md gives their reasons.

Levels are in units of a clearing, and times are in days.
"""

from typing import NamedTuple

YEAR = 365
CELL = 40  # pixels along the side of a cell; it divides every tile
SMALLEST = 0.1  # loss
NU = 5  # degrees of freedom of all noise
TRUST = 8  # a prior counts as this many looks, or pixels
MOST_A_DATE = 5  # the pixels of one image share their weather, so together count as this many
BASELINE_LOOKS = 20
RIDGE = 0.05
RIVALS = 5


class Priors(NamedTuple):
    """What the filter assumes of land before it has seen any."""

    rate: float = 0.02  # of losses, in a year
    jump: float = 0.5  # the mean size of a loss
    anomaly: float = 0.03  # standard deviation
    anomaly_days: float = 60.0
    drift: float = 0.02  # standard deviation after a year
    unknown: float = 0.25  # standard deviation of a loss, a season's swing and a sensor's offset
    unrest: float = 0.2  # of cleared land, as a share of the loss
    learning: float = 0.25  # the step by which the anomaly's log variance follows the data
    trial_days: float = 60.0  # for which later images can still withdraw a confirmed loss
    snow_days: float = 60.0  # for which snow may lie after a winter that was not seen
    threshold: float = 0.9  # the probability that confirms a loss
