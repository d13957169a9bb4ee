"""Real records cut short: false losses in a season under way, and a fire at a season's end."""

import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from benchmarks.measures import Answer
from benchmarks.plots import VERDICTS, verdicts
from benchmarks.sites import Site, job_of, load_site
from cpd_core.job.schema import Job
from flows.commands.run import run_job


def flagged(site: Site, years: Iterable[int], dates: Sequence[int]) -> dict[tuple[int, int], float]:
    """The share of stable land to which a season's first so many dates add a loss.

    The loss may be in that season, or in the one before if that had none when it was the last.
    """
    shares = {}
    for year in years:
        before = np.zeros(len(site.x), bool)
        if year > site.years[1]:  # one season alone has no losses
            before = Answer.of(site.until(year - 1).detect()).loss[:, -1]
        for count in dates:
            loss = Answer.of(site.until(year, count).detect()).loss
            added = loss[:, -1] | (loss[:, -2] & ~before)
            shares[year, count] = float(added[site.stable].mean())
    return shares


def fire_at_the_end(folder: str, run: Callable[[Job], object]) -> dict[str, Counter[str]]:
    """British Columbia up to 2021, in whose August it burnt."""
    run(job := job_of("british_columbia", folder).model_copy(update={"last_year": 2021}))
    counts = verdicts("british_columbia", job.lake, 2020)
    return {kind: each for (kind, plot), each in counts.items() if plot == "point"}


def main() -> None:
    lines = ["| Site | Seasons | 1 to 3 dates | 4 or more | Whole |", "|---" * 5 + "|"]
    for name in "british_columbia", "mohinora", "sinop":
        site = load_site(name)
        years, whole = site.years[1:].tolist(), site.x.shape[-1]
        added = flagged(site, years, range(1, whole + 1))
        groups = (1, 2, 3), range(4, whole), (whole,)
        worst = (f"{max(added[y, n] for y in years for n in dates):.1%}" for dates in groups)
        lines.append(f"| {name} | {len(years)} | {' | '.join(worst)} |")
    lines += ["", f"| Reference | Plots | {' | '.join(VERDICTS)} |", "|---" * 5 + "|"]
    with tempfile.TemporaryDirectory(prefix="cpd-") as folder:
        for kind, counts in fire_at_the_end(folder, run_job).items():
            shares = " | ".join(f"{counts[each] / counts.total():.1%}" for each in VERDICTS)
            lines.append(f"| {kind} | {counts.total():,} | {shares} |")
    print("\n".join(lines))


if __name__ == "__main__":
    main()
