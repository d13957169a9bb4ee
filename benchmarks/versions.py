"""This checkout and the release, each timed in a process of its own."""

import json
import os
import select
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from infra.servers import prefect_server

HERE = Path(__file__).parent.parent
RELEASE = "b2d2eee"  # cpd 0.1
_LOOK_SECONDS = 0.2  # between two looks at a process's memory


class Cost(NamedTuple):
    seconds: float
    peak: float  # GB, of the process and all that it started

    def __str__(self) -> str:
        return f"{self.seconds:.{int(self.seconds < 100)}f} s, {self.peak:.2f} GB"


def release() -> Path:
    """Checked out once, under build/, where its compiled kernels stay too."""
    tree = HERE / "build" / RELEASE
    if not (tree / "pyproject.toml").exists():
        tree.mkdir(parents=True, exist_ok=True)
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=HERE)
        subprocess.run(["tar", "-x", "-C", tree], input=archive, check=True)
    return tree


class Timer:
    """A process that runs `timed` under one version."""

    def __init__(self, process: "subprocess.Popen[str]") -> None:
        self.process, self._peak = process, 0

    def __call__(self, name: str, **arguments: Any) -> Cost:
        self.start(name, **arguments)
        while not (cost := self.wait(1)):
            pass
        return cost

    def start(self, name: str, **arguments: Any) -> None:
        """A function in `timed`."""
        self._peak = 0
        print(json.dumps([name, arguments]), file=self.process.stdin, flush=True)

    def wait(self, seconds: float) -> Cost | None:
        assert self.process.stdout
        for _ in range(round(seconds / _LOOK_SECONDS)):
            if select.select([self.process.stdout], [], [], _LOOK_SECONDS)[0]:
                return Cost(float(self.process.stdout.readline()), self._peak / 1e9)
            self._peak = max(self._peak, _memory(psutil.Process(self.process.pid)))
        return None


@contextmanager
def process_of(tree: Path, **variables: str) -> Iterator[Timer]:
    command = [sys.executable, "-P", str(HERE / "benchmarks" / "timed.py")]
    environment = os.environ | {"PYTHONPATH": str(tree)} | variables
    pipes: Any = dict.fromkeys(["stdin", "stdout"], subprocess.PIPE)
    with subprocess.Popen(command, cwd=tree, env=environment, text=True, **pipes) as process:
        try:
            yield Timer(process)
        finally:
            process.kill()  # it may be paused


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


def run_flow(tree: Path, stage: str, job: Mapping[str, Any]) -> Cost:
    os.sync()  # or the last step's writes would be charged to this one
    with process_of(tree) as ask:
        return ask("flow", stage=stage, job=job)


@contextmanager
def workbench() -> Iterator[Path]:
    """A scratch folder, and a Prefect server for the flows."""
    with tempfile.TemporaryDirectory(prefix="cpd-") as name, prefect_server(Path(name)) as url:
        os.environ |= {"PREFECT_API_URL": url, "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "ERROR"}
        os.environ["OPENBLAS_NUM_THREADS"] = "1"  # as `cpd run` has it; `timed` loads numpy first
        yield Path(name)
