"""Score each block, and reduce over them all."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from cpd_core.lake.layout import MissingFileError
from cpd_core.lake.pixel_years import Block, read_block
from cpd_core.model.detection import BATCH
from cpd_core.model.method import Lazily, PaperModel, Scores, Summary
from cpd_core.model.weights import Weights
from cpd_core.pipeline.detector import Detector
from cpd_core.pipeline.monitor import monitor
from cpd_core.storage.retries import MissingError


def score(detector: Detector, block: Block) -> None:
    """Store a block's scores, and their summary. No later step reads the imagery."""
    lake, url = detector.setup.lake, detector.scores_url(block)
    *scored, summarised = map(lake.storage.exists, detector.work_of(block))
    if all(scored) and summarised:
        return
    method = detector.method
    if all(scored):
        pixels, scores = detector.read_scores(block)
    else:
        if isinstance(method, PaperModel):
            read = read_block(lake, block, detector.setup.selection)
            pixels, scores = read.pixels, Scores.join([*map(method.score, read.batches(BATCH))])
            del read
            # A season that is absent from the archive must not count as evidence.
            scores.values[:, [url is None for url in block.files]] = 0
        else:
            pixels, scores = monitor(detector, block)
        lake.write_arrays(url, *pixels.as_arrays(), *scores, compress=True)
    lake.write_arrays(detector.summary_url(block), *method.summarise(scores))


def reduce(detector: Detector, blocks: Sequence[Block]) -> Weights:
    """The global step over all blocks, which gives α."""
    lake, url = detector.setup.lake, detector.weights_url(blocks)
    if done := lake.read_json(url):
        return Weights(**done)
    with _summaries(detector, blocks) as summaries:
        weights = detector.method.reduce(summaries)
    lake.write_json(url, vars(weights))
    return weights


@contextmanager
def _summaries(detector: Detector, blocks: Sequence[Block]) -> Iterator[Sequence[Summary]]:
    """The blocks' summaries. Each is fetched once, and read from local disk for each pass."""
    lake, urls = detector.setup.lake, map(detector.summary_url, blocks)
    with ExitStack() as stack:
        try:
            copies = [(url, stack.enter_context(lake.storage.local_copy(url))) for url in urls]
        except MissingError as error:
            raise MissingFileError(str(error)) from None
        yield Lazily(lambda pair: lake.read_arrays(*pair), copies)
