"""Time a flow, and measure its memory, in a process of its own."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from infra.servers import prefect_server

HERE = Path(__file__).parent.parent
_LOOK_SECONDS = 0.2  # between two looks at a process's memory


class Cost(NamedTuple):
    seconds: float
    peak: float  # GB, of the process and all that it started

    def __str__(self) -> str:
        return f"{self.seconds:.{int(self.seconds < 100)}f} s, {self.peak:.2f} GB"


def _memory(process: psutil.Process) -> int:
    """The sum of each process's peak where Linux tells it, and of its present size elsewhere."""
    total = 0
    for each in process, *process.children(recursive=True):
        with suppress(psutil.Error, OSError, IndexError):
            status = Path(f"/proc/{each.pid}/status")
            if status.exists():
                total += 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
            else:
                total += each.memory_info().rss
    return total


def watch(command: list[str]) -> tuple[str, float]:
    """Run a command. Returns what it printed, and its peak memory in GB."""
    os.sync()  # or the last step's writes would be charged to this one
    with tempfile.TemporaryFile("w+") as printed:
        process, peak = subprocess.Popen(command, cwd=HERE, stdout=printed), 0
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, _memory(psutil.Process(process.pid)))
            time.sleep(_LOOK_SECONDS)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        printed.seek(0)
        return printed.read(), peak / 1e9


def run_flow(stage: str, job: Mapping[str, Any]) -> Cost:
    """Run one of the flows in `cpd_flows.pipeline`. Python's start is not counted."""
    seconds, peak = watch([sys.executable, "-m", "benchmarks.timed", stage, json.dumps(job)])
    return Cost(float(seconds), peak)


@contextmanager
def workbench() -> Iterator[Path]:
    """A scratch folder, and a Prefect server for the flows."""
    with tempfile.TemporaryDirectory(prefix="cpd-") as name, prefect_server(Path(name)) as url:
        os.environ |= {"PREFECT_API_URL": url, "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "ERROR"}
        os.environ["OPENBLAS_NUM_THREADS"] = "1"  # as `cpd run` has it
        yield Path(name)
