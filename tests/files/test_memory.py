"""What a run asks of the allocator and of the garbage collector."""

import gc
import platform
import subprocess
import sys

import pytest

from cpd_core.files.memory import old_objects_frozen

# In a process of its own, since the setting lasts.
PAGE_FAULTS = """
import resource
from concurrent.futures import ThreadPoolExecutor
from cpd_core.files.memory import keep_freed_memory

def granule():
    before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
    layers = [b"x" * 11_520_000 for _ in range(14)]
    return resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before

keep_freed_memory()
with ThreadPoolExecutor(1) as worker:
    print(*(worker.submit(granule).result() for _ in range(2)))
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
def test_the_next_granule_needs_no_fresh_pages():
    printed = subprocess.check_output([sys.executable, "-c", PAGE_FAULTS], text=True)
    first, second = map(int, printed.split())
    assert second < first / 10


def test_old_objects_are_collected_again_even_after_a_run_that_fails():
    held = []
    with pytest.raises(KeyError), old_objects_frozen():
        assert not any(each is held for each in gc.get_objects())
        raise KeyError
    assert any(each is held for each in gc.get_objects())
