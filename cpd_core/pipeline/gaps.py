"""What the imagery lacks."""

from collections.abc import Sequence

from cpd_core.pipeline.ingest import Ingested
from cpd_core.pipeline.plan import Setup


def tiles_under_way(setup: Setup, receipts: Sequence[Ingested]) -> set[str]:
    """Tiles whose last season has begun, and has not reached its last date."""
    last_day = setup.job.selection.season.days[-1]
    latest = (receipt for receipt in receipts if receipt.year == setup.years[-1])
    return {receipt.tile for receipt in latest if receipt.days and last_day not in receipt.days}


def gap_warnings(setup: Setup, receipts: Sequence[Ingested]) -> list[str]:
    warnings = []
    present = {(receipt.tile, receipt.year) for receipt in receipts if receipt.blocks}
    tiles = {tile for tile, _ in present}
    for tile in sorted(tiles):
        if absent := [str(year) for year in setup.years if (tile, year) not in present]:
            warnings.append(f"Tile {tile} has no imagery at all for {', '.join(absent)}.")
    if empty := sorted({str(tile) for tile in setup.region.tiles or []} - tiles):
        warnings.append(
            f"The source has nothing for these tiles of the region: {', '.join(empty)}."
        )
    if tiles_under_way(setup, receipts):
        warnings.append(
            f"The season of {setup.years[-1]} is not yet whole. Changes that rest on it are "
            "marked provisional."
        )
    if (setup.job.last_year or 0) > setup.years[-1]:
        warnings.append(f"The imagery ends in {setup.years[-1]}, before the job's last_year.")
    if zeroed := sorted({str(receipt.year) for receipt in receipts if receipt.zeros > 0.01}):
        warnings.append(
            f"Many values of {', '.join(zeroed)} are 0 in every band, and were taken as real. If "
            "they are gaps, leave them blank or tag them as nodata."
        )
    if layers := sorted({layer for receipt in receipts for layer in receipt.absent_quality}):
        unchecked = sum(len(set().union(*r.absent_quality.values())) for r in receipts)
        share = unchecked / max(sum(len(receipt.days) for receipt in receipts), 1)
        which = "The imagery" if share == 1 else f"{share:.0%} of the imagery"
        names = ", ".join(layers[:2]) + f" and {len(layers) - 2} more" * (len(layers) > 2)
        warnings.append(f"{which} lacks quality layers ({names}), so clouds may be left in it.")
    return warnings
