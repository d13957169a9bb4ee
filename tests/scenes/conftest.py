from contextlib import ExitStack

import pytest

from tests.archives.conftest import on_loopback  # noqa: F401
from tests.archives.services import PASSWORD, USER


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "scenes"


@pytest.fixture
def lake(tmp_path):
    return tmp_path / "lake"


@pytest.fixture
def archive(folder, monkeypatch):
    """Starts an empty stand-in. Its `add` renders a scene into it."""

    def start(kind):
        service = running.enter_context(kind(folder))
        monkeypatch.setenv("CPD_EARTHDATA_LOGIN", service.api.url)
        monkeypatch.setenv("EARTHDATA_USERNAME", USER)
        monkeypatch.setenv("EARTHDATA_PASSWORD", PASSWORD)
        return service

    with ExitStack() as running:
        yield start
