from argparse import Namespace

from cpd_core.assess.breakdown import SCHEMA
from cpd_core.assess.sampling import assess_sample, estimates_table, run_of
from cpd_core.files.table import Table, TableOptions
from cpd_core.lake.manifest import add_files, files_in, manifest_of, require_intact
from cpd_core.lake.runs import read_run
from cpd_core.pipeline.publish import write_report
from cpd_core.report import summary
from cpd_core.report.canvas import short
from cpd_core.report.page import ESTIMATES
from cpd_core.storage.store import Storage

from .options import here, lake_from

_LINE = "{:<18}{:>14}{:>28}{:>10}"


def main(options: Namespace) -> None:
    lake = lake_from(options)
    sample = Table.read(Storage(), here(options.sample), TableOptions())
    run = read_run(lake, run_of(sample))
    estimates = assess_sample(lake, run, sample)
    require_intact(lake, files_in(manifest_of(lake, run), ["maps", "reports"]))
    lake.write_json(lake.report(run.run_id, ESTIMATES), estimates)
    add_files(lake, run.run_id, write_report(lake, run))
    table = estimates_table(estimates, run.pixel_hectares)
    print(f"{'Status':<18}{'Mapped, ha':>14}{'Estimated, ha (95%)':>28}")
    for row in table.to_pylist():
        interval = f"{row['hectares']:,.0f} ± {row['hectares_margin']:,.0f}"
        print(f"{row['status']:<18}{row['mapped_hectares']:>14,.0f}{interval:>28}")
    for title, rows in summary.losses_by_year_and_zone(estimates).items():
        heads = f"Loss by {title}", "Mapped, ha", "Estimated, ha (95%)", "Sampled"
        print("\n" + _LINE.format(*heads))
        for name, row in rows:
            mapped, *ends = (summary.amount(run, row[key]) for key in SCHEMA.names[3:7])
            interval = "{} ({} to {})".format(*ends)
            print(_LINE.format(short(name, 18), mapped, interval, row["sampled_losses"]))
    print(f"\nOverall accuracy: {estimates['overall']:.1%} ± {estimates['overall_margin']:.1%}")
    for caution in estimates["cautions"]:
        print(f"Note: {caution}")
    print(f"Report: {lake.report(run.run_id)}")
