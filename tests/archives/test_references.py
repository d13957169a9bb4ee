"""Public maps by their address, and the probe of every route."""

from datetime import date

import numpy as np
import pytest
from affine import Affine

from cpd_core import InputError
from cpd_core.assess.references import ReferenceReader
from cpd_core.assess.references.templates import hansen_tiles
from cpd_core.grid.pixels import Pixels
from cpd_core.grid.region import Region, box
from cpd_core.grid.window import Window
from cpd_core.preview import probe
from cpd_core.sources.request import Request
from flows.cli import main
from tests.archives.conftest import GRID, Holdings
from tests.archives.services import Nasa, Planetary
from tests.helpers import write_tiff

HANSEN = "Hansen_GFC-2025-v1.13_lossyear_{tile}.tif"


def publish(path, code, rng, **profile):
    """A synthetic map of 1° with one code near Sinop, and noise that will not pack elsewhere."""
    codes = rng.integers(1, 25, (4000, 4000), np.uint8)
    codes[2400:3200, 1600:2400] = code
    place = Affine(0.00025, 0, -56, 0, -0.00025, -11)
    return write_tiff(path, codes, place, "EPSG:4326", compress="lzw", **profile)


def shares(held, tmp_path, **reference):
    job = held.job("unused", tmp_path, reference=reference)
    truth = ReferenceReader.of(job, Request.of(job).region)
    return truth.open([2001, 2002, 2003])(Pixels(*held.window.pixels()))


def test_hansen_is_read_by_range(held, site, tmp_path, rng):
    file = publish(tmp_path / HANSEN.format(tile="10S_060W"), 2, rng)
    found = shares(held, tmp_path, url=f"{site.url}/{HANSEN}", kind="hansen")
    assert (found[:, 0] == 0).all() and (found[:, 2] == 1).all()
    assert sum(request.received for request in site.requests) < file.stat().st_size / 10


def test_mapbiomas_is_read_by_range_for_the_years_that_it_has(held, site, tmp_path, rng):
    for year, code in (2001, 3), (2002, 15):
        file = publish(
            tmp_path / f"brazil_coverage-col11_{year}.tif", code, rng, tiled=True, nodata=0
        )
    settings = {"kind": "class_maps", "background": [3]}
    found = shares(held, tmp_path, url=f"{site.url}/brazil_coverage-col11_{{year}}.tif", **settings)
    np.testing.assert_array_equal(np.unique(found[:, :2], axis=0), [[0, 1]])
    assert np.isnan(found[:, 2]).all()
    assert sum(request.received for request in site.requests) < 2 * file.stat().st_size / 10
    with pytest.raises(InputError, match=r"names no file that exists, such as .*old_2001.tif"):
        shares(held, tmp_path, url=f"{site.url}/old_{{year}}.tif", **settings)


def test_a_refusal_is_not_reported_as_absence(held, site, tmp_path):
    for year in range(2001, 2005):
        place = Affine(0.01, 0, -56, 0, -0.01, -11)
        write_tiff(tmp_path / f"{year}.tif", np.full((99, 99), 3, np.uint8), place, "EPSG:4326")
    reference = {"url": f"{site.url}/{{year}}.tif", "kind": "class_maps", "background": [3]}

    def warnings_if_refused(part):
        site.choose_fault = lambda request: 403 if part in request.path else None
        ReferenceReader.of(held.job("unused", tmp_path, reference=reference)).open(
            [2001], said := []
        )
        return said

    assert "Access to 2004.tif was refused" in warnings_if_refused("2004")[0]
    for part in "2002", "tif":
        with pytest.raises(InputError, match=r"200\d.tif was refused: HTTP 403"):
            warnings_if_refused(part)


@pytest.mark.parametrize(
    ("bounds", "tiles"),
    [
        ((-55.6, -11.8, -55.4, -11.6), ["10S_060W"]),
        ((-122.1, 53.1, -122, 53.2), ["60N_130W"]),
        ((9.9, -0.1, 10.1, 0.1), ["00N_000E", "00N_010E", "10N_000E", "10N_010E"]),
    ],
)
def test_hansens_tiles_are_named_for_their_north_west_corner(bounds, tiles):
    assert hansen_tiles(Region.of(GRID, [], [box(*bounds)])) == tiles


def test_the_probe_tries_each_route(open_archive, site, tmp_path, rng, monkeypatch, capsys):
    window = Window(48780, 60280, 48860, 60360)
    layers = [
        np.full(window.shape, value, kind)
        for value, kind in [(8100, "i2"), (5000, "i2"), (0, "i1")]
    ]
    held = Holdings(tmp_path, window, {date(2010, 5, 9): layers}).write()
    publish(tmp_path / HANSEN.format(tile="10S_060W"), 2, rng)
    addresses = {
        "planetary": open_archive(Planetary, held).url,
        "nasa": open_archive(Nasa, held).url,
        "hansen": f"{site.url}/{HANSEN}",
        "mapbiomas": f"{site.url}/{{year}}.tif",
    }
    routes = {name: (probe.ROUTES[name][0], url) for name, url in addresses.items()}
    monkeypatch.setattr("flows.commands.probe.ROUTES", routes)
    assert main(["probe"]) == 1
    planetary, nasa, hansen, mapbiomas = capsys.readouterr().out.splitlines()
    assert "works" in planetary and "median NDVI of 0.81" in planetary
    assert "works: found MOD13Q1.A2010129.h12v10" in nasa
    assert "works" in hansen and "100% of them cleared" in hansen
    assert "FAILS" in mapbiomas
    publish(tmp_path / "2010.tif", 3, rng)
    assert main(["probe", "mapbiomas"]) == 0
