"""Flows that take turns at the whole machine, so that each meets the same drift in its speed.

A shared machine may be half as fast again from one minute to the next. That would swamp the ratio
of two long runs, if one came after the other.
"""

import os
import signal
import time
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.versions import Cost, process_of


class Entrant(NamedTuple):
    tree: Path
    job: Mapping[str, Any]  # with threads for workers, since only one process is paused
    turn: float  # seconds; a slower flow needs longer turns, if all are to end together


def run_in_turns(stage: str, *entrants: Entrant) -> list[Cost]:
    """Each is charged for its own turns alone."""
    os.sync()
    turns: list[list[tuple[float, float]]] = [[] for _ in entrants]
    costs: dict[int, Cost] = {}
    with ExitStack() as stack:
        timers = [stack.enter_context(process_of(entrant.tree)) for entrant in entrants]
        for timer, entrant in zip(timers, entrants, strict=True):
            timer.process.send_signal(signal.SIGSTOP)
            timer.start("flow", stage=stage, job=entrant.job)
        while running := [n for n in range(len(entrants)) if n not in costs]:
            for n in running:
                start = time.perf_counter()
                timers[n].process.send_signal(signal.SIGCONT)
                cost = timers[n].wait(entrants[n].turn)
                timers[n].process.send_signal(signal.SIGKILL if cost else signal.SIGSTOP)
                turns[n].append((start, time.perf_counter()))
                if cost:
                    costs[n] = cost._replace(seconds=_own_share(turns[n], cost.seconds))
    return [costs[n] for n in range(len(entrants))]


def _own_share(turns: list[tuple[float, float]], seconds: float) -> float:
    """Of the `seconds` up to the end of the last turn. Python's start came before those."""
    began = turns[-1][1] - seconds
    return sum(max(stop - max(start, began), 0) for start, stop in turns)
