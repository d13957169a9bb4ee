import re

import pytest

from cpd_core import InputError
from cpd_core.job.load import load_job
from cpd_core.job.schema import Job
from cpd_core.products import PRODUCTS
from tests.helpers import scene_job

CLEAN = """\
name = "Pará"
lake = "lake"
first_year = 2001
[source]
url = "granules"
[training]
series = "../samples.csv"
"""


def load(tmp_path, content, **overrides):
    (tmp_path / "job.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_job(str(tmp_path / "job.toml"), overrides)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("[source]", "[Source]").replace("first_year = 2001", 'First-Year = "2001"'),
    ],
)
def test_saved_any_way(tmp_path, content):
    job = load(tmp_path, content)
    assert (job.name, job.first_year, job.lake) == ("Pará", 2001, str(tmp_path / "lake"))
    assert job.training.series == str(tmp_path.parent / "samples.csv")


def test_flags_and_variables_start_from_the_working_folder(tmp_path, monkeypatch):
    (tmp_path / "shell").mkdir()
    monkeypatch.chdir(tmp_path / "shell")
    monkeypatch.setenv("IMAGERY", "data")
    job = load(tmp_path, CLEAN.replace('"granules"', '"$IMAGERY/modis"'), lake="out")
    assert (job.lake, job.source.url) == (f"{tmp_path}/shell/out", f"{tmp_path}/shell/data/modis")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("first_year", "frist_year"), "Did you mean 'first_year'?"),
        (CLEAN.replace("first_year", "start_year"), "Did you mean 'first_year'?"),
        (CLEAN + "[detect]\npi0 = 0.1", "'detect.pi0' is not a setting. Did you mean 'pi_0'?"),
        (CLEAN + "pi_0 = 0.1", "Did you mean 'detect.pi_0'?"),
        (CLEAN + "[detect]\npi_0 = 0,1", "decimals with a point"),
        (CLEAN + "[detect]\nkappa_0 = nan", "detect.kappa_0: Input should be a finite number"),
        (CLEAN + 'model = "m.json"', "exactly one of"),
        (CLEAN + "[region]\nbox = [-50, -10, -55, -5]", "west must be less than east"),
        (CLEAN + '[region]\ntiles = ["h40v10"]', "'h40v10' is not a tile"),
        ('bands = ["nri"]\n' + CLEAN, "Did you mean 'nir'?"),
        ('bands = ["red", "B01"]\n' + CLEAN, "twice"),
        ("last_year = 2001\n" + CLEAN, "needs two years"),
        (CLEAN.replace('"lake"', "“lake”"), "curly quotes"),
        (CLEAN.replace('"granules"', '"C:\\Users\\modis"'), "forward slashes"),
        (CLEAN.replace('"granules"', '"$NOT_SET/x"'), "$NOT_SET, which is not set"),
        (CLEAN.replace('lake = "lake"\n', ""), "lake: this is required"),
    ],
)
def test_faults_are_named(tmp_path, content, message):
    with pytest.raises(InputError, match=f"(?s)job.toml.*{re.escape(message)}"):
        load(tmp_path, content)


@pytest.mark.parametrize("url", ["s3://me:hunter2@bucket/x", "https://example.org/x?sig=hunter2"])
def test_an_address_with_a_secret_is_refused_and_not_echoed(tmp_path, url):
    with pytest.raises(InputError, match="no password or token") as caught:
        load(tmp_path, CLEAN.replace("granules", url))
    assert "hunter2" not in str(caught.value)


def test_the_form_offers_every_product():
    one, several = Job.model_json_schema()["properties"]["product"]["anyOf"]
    assert set(one["enum"]) == set(several["items"]["enum"]) == set(PRODUCTS)


def test_the_form_folds_a_job_and_takes_it_back_either_way():
    from prefect.utilities.schema_tools.validation import validate

    from flows.form import fold
    from flows.pipeline import run

    rare = {"detect": {"spatial": 0.5}, "compute": {"workers": 3}, "last_year": 2009}
    job = scene_job("/in", "/lake", source={"access": {"anonymous": True}}, **rare)
    assert fold(job)["source"]["more"] == {"access": {"anonymous": True}}
    for given in fold(job), job.model_dump(mode="json"):
        assert not validate({"job": given}, run.parameters.model_dump_for_openapi())
        assert run.validate_parameters({"job": given})["job"] == job
    assert run.validate_parameters({"job": job})["job"] == job
