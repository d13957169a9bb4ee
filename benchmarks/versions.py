"""This checkout and the release, each timed in a process of its own."""

import json
import os
import select
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from infra.servers import prefect_server

HERE = Path(__file__).parent.parent
RELEASE = "b2d2eee"  # cpd 0.1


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


@contextmanager
def process_of(tree: Path, **variables: str) -> Iterator[Callable[..., Cost]]:
    """Yields a call that takes the name of a function in `timed`, and its arguments."""
    command = [sys.executable, "-P", str(HERE / "benchmarks" / "timed.py")]
    environment = os.environ | {"PYTHONPATH": str(tree)} | variables
    pipes: Any = dict.fromkeys(["stdin", "stdout"], subprocess.PIPE)
    with subprocess.Popen(command, cwd=tree, env=environment, text=True, **pipes) as child:

        def ask(name: str, **arguments: Any) -> Cost:
            assert child.stdin and child.stdout
            print(json.dumps([name, arguments]), file=child.stdin, flush=True)
            peak = 0
            while not select.select([child.stdout], [], [], 0.2)[0]:
                peak = max(peak, _memory(psutil.Process(child.pid)))
            return Cost(float(child.stdout.readline()), peak / 1e9)

        yield ask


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
        yield Path(name)
