"""How far a stage is, how fast it goes, and how long it has left."""

import logging
import sys
import time
from collections.abc import Callable
from typing import Any

from prefect import get_run_logger
from prefect.artifacts import create_progress_artifact, update_progress_artifact

_log = logging.getLogger("cpd.progress")
_LONG_SECONDS = 30  # a log gets a line this often


def track(stage: str, total: int) -> Callable[[int], None]:
    """Returns a call that takes the number of tasks done."""
    get_run_logger().info("%s: %d tasks", stage, total)
    bar: Any = create_progress_artifact(0, description=stage) if total > 1 else None
    began = said = time.monotonic()
    tenths = 0

    def advance(done: int) -> None:
        nonlocal said, tenths
        now = time.monotonic()
        state = {"done": done, "total": total, "pace": pace(done, total, now - began)}
        if due := now - said >= _LONG_SECONDS:
            get_run_logger().info("%s: %d of %d tasks, %s", stage, *state.values())
            said = now
        _log.info("%s", stage, extra=state | {"due": due})
        if bar and 10 * done // total > tenths:
            tenths = 10 * done // total
            update_progress_artifact(bar, 100 * done / total)

    advance(0)
    return advance


def pace(done: int, total: int, seconds: float) -> str:
    """Nothing, for a stage too short to wonder about."""
    if not done or seconds < 3:
        return ""
    if done == total:
        return f"in {_span(seconds)}"
    rate, unit = 60 * done / seconds, "a minute"
    rate, unit = (rate, unit) if rate >= 1 else (60 * rate, "an hour")
    return f"{rate:,.{int(rate < 10)}f} {unit}, {_span(seconds / done * (total - done))} left"


def _span(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def show_bars() -> None:
    _log.handlers, _log.propagate = [_Bar()], False
    _log.setLevel(logging.INFO)


class _Bar(logging.Handler):
    """Redrawn on a terminal; in a log file, a line now and then, and as each stage ends."""

    def emit(self, record: Any) -> None:
        finished, filled = record.done == record.total, 24 * record.done // record.total
        line = f"  {record.getMessage():<10}{'#' * filled:.<24} {record.done}/{record.total}"
        line = f"{line}  {record.pace}".rstrip()
        if sys.stderr.isatty():
            print(f"\r{line:<79}", end="\n" if finished else "", file=sys.stderr, flush=True)
        elif finished or record.due:
            print(line, file=sys.stderr, flush=True)
