"""Each step of `cpd_core.pipeline` as a Prefect task."""

import tempfile
from collections.abc import Callable, Sequence
from typing import Any

from prefect import Task
from prefect.cache_policies import NO_CACHE

from cpd_core.errors import InputError
from cpd_core.pipeline import compare, decide, detect, ingest, match, publish, train
from cpd_core.storage.retries import full_disk, is_full


class Calls:
    """Wraps a step's arguments, so that Prefect and Dask do not search them for futures."""

    def __init__(self, arguments: Sequence[dict[str, Any]]) -> None:
        self.arguments = arguments


def _is_temporary(_task: Any, _run: Any, state: Any) -> bool:
    """A lost connection may come back. Bad input, refused access and bugs are not retried."""
    return isinstance(state.data, OSError) and not isinstance(state.data, InputError)


def _task(step: Callable[..., Any], run_name: str) -> Task[..., Any]:
    def guarded(calls: Calls) -> list[Any]:
        try:
            return [step(**arguments) for arguments in calls.arguments]
        except OSError as error:
            if is_full(error):
                raise full_disk(f"scratch files in {tempfile.gettempdir()} (TMPDIR)") from None
            raise

    def name_run(parameters: dict[str, Any]) -> str:
        first, *more = parameters["calls"].arguments
        return run_name.format(**first) + (f" and {len(more)} more" if more else "")

    naming: Any = name_run
    # The lake is the cache, so Prefect need neither hash the inputs nor keep the results.
    return Task(
        guarded,
        name=step.__name__,
        task_run_name=naming,
        cache_policy=NO_CACHE,
        persist_result=False,
        retries=2,
        retry_delay_seconds=[2, 10],
        retry_condition_fn=_is_temporary,
    )


ingest_tile_year = _task(ingest.ingest, "ingest {unit}")
match_sensors = _task(match.match_sensors, "match sensors")
train_model = _task(train.train, "train")
score_block = _task(detect.score, "score {block}")
reduce_region = _task(detect.reduce, "reduce")
decide_block = _task(decide.decide, "decide {block}")
map_tile = _task(publish.write_maps, "map {blocks[0].tile}")
compare_tile = _task(compare.compare_tile, "compare {blocks[0].tile}")
publish_run = _task(publish.publish_run, "publish")
