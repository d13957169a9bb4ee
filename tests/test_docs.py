"""The docs say what the product does."""

import re
import shlex
import tomllib
from itertools import takewhile
from operator import attrgetter

import pytest

import cpd_core
from cpd_core.errors import dotted_keys
from cpd_core.files.table import TableOptions
from cpd_core.job.schema import Job
from cpd_core.lake.paths import RUN_TABLES
from flows.cli import build_parser
from tests.helpers import ROOT, merged, query, stored

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *ROOT.glob("docs/*.md")]
TABLES = (ROOT / "docs/tables.md").read_text()
OPTIONAL = {"estimates", "loss_estimates", "zone_areas"}  # which the scene's run lacks
QUERIES = re.findall(r"```sql\n(.*?)```", TABLES, re.DOTALL)


def test_the_queries_give_answers(scene_lake):
    assert len(QUERIES) == 7
    for sql in QUERIES:
        assert query(scene_lake, sql).num_rows, sql


@pytest.mark.parametrize("table", sorted({*RUN_TABLES, "runs", "pixel_years"} - OPTIONAL))
def test_the_schemas_are_the_real_ones(scene_lake, table):
    section = TABLES.partition(f"### {table}\n")[2].partition("\n#")[0]
    first_cells = " ".join(re.findall(r"^\| (`.*?) \|", section, re.MULTILINE))
    documented = {
        re.sub(r"\w+_\d{3}\w*", "cell", name) for name in re.findall(r"`(\w+)`", first_cells)
    }
    real = {
        re.sub(r"\w+_\d{3}", "cell", name)
        for name in query(scene_lake, f"from {table}").column_names
    }
    assert documented - {"tile"} == real - {"tile", "run_id"}


def test_athenas_tables_are_the_real_ones(scene_lake):
    ddl = (ROOT / "infra/athena.sql").read_text()
    tables = dict(re.findall(r"CREATE EXTERNAL TABLE (\w+) (.*?)STORED", ddl, re.DOTALL))
    assert tables.keys() == {*RUN_TABLES, "runs"}
    spelling = {
        "int32": "int",
        "int64": "bigint",
        "bool": "boolean",
        "list": "array",
        "date32": "date",
    }
    for name in tables.keys() - OPTIONAL:
        real = {
            field.name: re.sub(r"\w+: | |\[.*", "", str(field.type))
            for field in query(scene_lake, f"from {name}").schema
        }
        for old, new in spelling.items():
            real = {column: kind.replace(old, new) for column, kind in real.items()}
        assert dict(re.findall(r"`(\w+)` (\w+(?:<.*?>)?)", tables[name])) == real, name


def test_every_setting_is_documented_in_its_section():
    page = (ROOT / "docs/jobs.md").read_text()
    sections = dict(re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", page, re.MULTILINE))
    for key in dotted_keys(Job):
        *path, name = key.split(".")
        if not path:
            assert f"`{name}`" in sections["Top level"] or f"`[{name}]`" in sections, key
        elif path[-1].endswith("access"):
            assert f"`{name}`" in sections["Access"], key
        else:
            heading = "Table options" if name in TableOptions.model_fields else f"`[{path[0]}]`"
            assert f"`{name}`" in sections[heading], key


def blocks(language):
    pattern = rf"^```{language}\n(.*?)^```"
    return [b for page in PAGES for b in re.findall(pattern, page.read_text(), re.M | re.S)]


def test_every_job_and_part_of_one_is_valid():
    base = {"lake": "lake", "product": "MOD13Q1", "first_year": 2001, "source": {"url": "files"}}
    assert len(blocks("toml")) >= 5
    for text in blocks("toml"):
        Job.model_validate(merged(base, tomllib.loads(text)))


def test_every_command_is_one_that_cpd_takes():
    lines = [line.removeprefix("$ ") for b in blocks("(?:sh|console)") for line in b.splitlines()]
    commands = [shlex.split(line, comments=True) for line in lines if line.startswith("cpd ")]
    assert len(commands) > 15
    for _, *arguments in commands:
        build_parser().parse_args(takewhile(lambda word: word != ">", arguments))


def test_every_name_that_the_python_page_shows_exists(scene):
    page = (ROOT / "docs/python.md").read_text()
    assert {*re.findall(r"^\| `(\w+)\(", page, re.MULTILINE)} | {"InputError"} == {
        *cpd_core.__all__
    } - {"ClassModel", "Detection"}
    found = cpd_core.detect(None, stored(scene.x)[:40, :, :2], bands=["red", "nir"])
    rows = re.findall(r"^\| \((pixel|event),.*?\| (.*)", page, re.MULTILINE)
    assert len(rows) == 4
    for kind, names in rows:
        for name in re.findall(r"`([\w.]+)`", names):
            attrgetter(name)(found.events if kind == "event" else found)


def test_links_lead_somewhere():
    pattern = r"\]\((?!http)([^)#]*)#?([^)]*)\)"
    links = [(page, *link) for page in PAGES for link in re.findall(pattern, page.read_text())]
    assert len(links) > 50
    for page, path, anchor in links:
        target = page.parent / path if path else page
        assert target.exists(), (page.name, path)
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [h.lower().replace(" ", "-") for h in headings], (page.name, anchor)


def test_imports_point_down_the_documented_layout():
    layout = (ROOT / "docs/development.md").read_text()
    order = re.findall(r"^  (\w+)(?:/|\.py) ", layout.partition("\ncpd_core/")[2], re.MULTILINE)
    files = [
        file for file in ROOT.glob("cpd_core/**/*.py") if file != ROOT / "cpd_core/__init__.py"
    ]
    assert {file.relative_to(ROOT).parts[1].removesuffix(".py") for file in files} == {*order}
    for file in files:
        allowed = order[order.index(file.relative_to(ROOT).parts[1].removesuffix(".py")) :]
        text = file.read_text()
        imported = re.findall(r"^\s*(?:from|import) cpd_core\.(\w+)", text, re.M)
        assert {*imported} <= {*allowed}, file
        assert not re.search(r"^\s*(from|import) (prefect|flows|cpd_flows)", text, re.M), file
