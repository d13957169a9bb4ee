"""Strict stand-ins for Planetary Computer and NASA, on loopback, built from their documents.

Each refuses what its document does not allow, gives short pages, and is now and then too busy.
"""

import base64
import fnmatch
import itertools
import json
import threading
import time
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from functools import cache
from urllib.parse import parse_qs, urlsplit

import shapely

from cpd_core.grid.grid import Tile
from cpd_core.grid.sinusoidal import modis_grid
from cpd_core.sources.guess.names import parse_name
from tests.web import TOKEN, serve

USER, PASSWORD = "forester", "pässword-9f2"
PAGE = 7


def reply(content, **headers):
    return 200, {"Content-Type": "application/json", **headers}, json.dumps(content).encode()


def query_of(request):
    return {key: value for key, (value,) in parse_qs(urlsplit(request.path).query).items()}


parsed = cache(parse_name)


@cache
def outline(tile):
    return shapely.box(*modis_grid(4800).box(modis_grid(4800).window(tile)))


@dataclass(frozen=True, order=True)
class Granule:
    name: str

    def __getattr__(self, part):
        return getattr(parsed(self.name), part)

    @property
    def stac_collection(self):
        return f"modis-{self.product[3:]}-061"

    def overlaps(self, first, last):
        end = self.date + timedelta(364 if self.product == "MCD12Q1" else 15)
        return self.date <= date.fromisoformat(last[:10]) and date.fromisoformat(first[:10]) <= end

    def touches(self, bbox):
        return outline(self.tile).intersects(shapely.box(*bbox))


class Service(ExitStack):
    """`api` answers searches and logins, and `store` holds the files, on another port."""

    def __init__(self, folder, names):
        super().__init__()
        self.granules = sorted(map(Granule, names))
        self.api, self.store = (self.enter_context(serve(at)) for at in (folder / "-", folder))
        self.api.choose_fault, self.store.choose_fault = self.answer_or_refuse, self.guard
        self.api.checks_queries = self.store.checks_queries = False
        self.counter, self.signatures, self.lock = itertools.count(1), {}, threading.Lock()
        self.uses = 25  # of a signature, before it expires
        self.searches, self.busy = [], set()

    def answer_or_refuse(self, request):
        key = request.path, request.body, request.headers.get("CMR-Search-After")
        if next(self.counter) % 5 == 0 and key not in self.busy:
            self.busy.add(key)
            return 429, {"Retry-After": "0"}
        return self.answer(request, urlsplit(request.path).path)

    def sign(self, scope):
        with self.lock:
            signature = f"{TOKEN}{len(self.signatures)}"
            self.signatures[signature] = [scope, self.uses]
        return signature

    def is_signed(self, request):
        with self.lock:
            held = self.signatures.get(query_of(request).get("sig"), ["-", 0])
            held[1] -= 1
            return request.path.startswith(held[0]) and held[1] >= 0

    @property
    def fetched(self):
        return [request for request in self.store.requests if request.received]

    def forget(self):
        for log in self.store.requests, self.api.requests, self.searches:
            log.clear()


class Planetary(Service):
    CONTAINER = "modiseuwest/modis-061-cogs"
    ROOT, COLLECTIONS = "/api/stac/v1", ("landsat-c2-l2", "modis-13A1-061", "modis-13Q1-061")

    def __init__(self, folder, names):
        super().__init__(folder, names)
        self.folder, self.url = folder, self.api.url + self.ROOT
        self.lifetime, self.methods = 45 * 60, ["GET", "POST"]

    @classmethod
    def path_of(cls, granule):
        place = f"{granule.tile.h:02}/{granule.tile.v:02}/{granule.date:%Y%j}"
        return f"{cls.CONTAINER}/{granule.product}/{place}"

    def answer(self, request, path):
        if path == self.ROOT:
            links = [
                {"rel": "search", "href": f"{self.url}/search", "method": m} for m in self.methods
            ]
            return reply({"id": "microsoft-pc", "stac_version": "1.0.0", "links": links})
        if path == f"{self.ROOT}/collections":
            return reply({"collections": [{"id": name} for name in self.COLLECTIONS], "links": []})
        if path == f"/api/sas/v1/token/{self.CONTAINER}":
            expiry = datetime.fromtimestamp(time.time() + self.lifetime, UTC)
            token = f"se={expiry:%Y-%m-%d}&sp=rl&sig={self.sign('/' + self.CONTAINER)}"
            return reply({"token": token, "msft:expiry": f"{expiry:%Y-%m-%dT%H:%M:%SZ}"})
        if path != f"{self.ROOT}/search":
            return 404
        if request.method not in self.methods:
            return 405
        asked = json.loads(request.body) if request.method == "POST" else query_of(request)
        if request.method == "GET":
            asked["collections"] = asked["collections"].split(",")
            asked["bbox"] = [*map(float, asked["bbox"].split(","))]
        known = {"collections", "bbox", "datetime", "limit", "token"}
        if asked.keys() - known or int(asked["limit"]) > 1000:
            return 400
        return reply(self.page(asked, request))

    def page(self, asked, request):
        self.searches.append(asked["datetime"])
        matched = [
            granule
            for granule in reversed(self.granules)
            if granule.stac_collection in asked["collections"]
            and granule.overlaps(*asked["datetime"].split("/"))
            and granule.touches(asked["bbox"])
        ]
        start, links = int(asked.get("token", 0)), []
        if start + PAGE < len(matched):
            link = {"href": f"{self.url}/search", "body": asked | {"token": str(start + PAGE)}}
            if request.method == "GET":
                same = request.path.partition("&token")[0]
                link = {"href": f"{self.api.url}{same}&token={start + PAGE}"}
            links = [{"rel": "next", "method": request.method, **link}]
        items = [*map(self.item, matched[start : start + PAGE])]
        return {"type": "FeatureCollection", "features": items, "links": links}

    def item(self, granule):
        folder = self.path_of(granule)
        keys = "NDVI", "EVI", "pixel_reliability", "composite_day_of_the_year"
        assets = {
            key: {"href": f"{self.store.url}/{folder}/{granule.name}_250m_16_days_{key}.tif"}
            for key in keys
        }
        assets["hdf"] = {"href": f"{self.store.url}/modiseuwest/modis-061/{granule.name}.hdf"}
        times = {"datetime": None, "start_datetime": f"{granule.date}T00:00:00Z", "platform": ""}
        links = [{"rel": "root", "href": f"{self.url}/"}]
        return {
            "type": "Feature",
            "id": granule.name,
            "properties": times,
            "assets": assets,
            "links": links,
        }

    def guard(self, request):
        if "sig" not in query_of(request):
            return 409
        if not self.is_signed(request):
            return 403
        if next(self.counter) % 41 == 0:
            return 503
        return None


class Nasa(Service):
    VERSION = "061"

    def __init__(self, folder, names):
        super().__init__(folder, names)
        self.url, self.token = f"{self.api.url}/search/granules.umm_json", f"{TOKEN}-earthdata"
        self.folder, self.timed_out = folder, False

    @staticmethod
    def path_of(granule):
        return f"lp-prod-protected/{granule.product}.061/{granule.name}/{granule.name}.hdf"

    def answer(self, request, path):
        given = request.headers.get("Authorization")
        if path == "/search/granules.umm_json":
            return 401 if given or "Client-Id" not in request.headers else self.search(request)
        if path in ("/api/users/find_or_create_token", "/api/login"):
            account = base64.b64encode(f"{USER}:{PASSWORD}".encode()).decode()
            if (request.method, given) != ("POST", f"Basic {account}"):
                return 401
            if path == "/api/login":
                return reply({"token_type": "Bearer", "token": f"{TOKEN}-appeears"})
            return reply({"access_token": self.token, "expiration_date": "1/1/2040"})
        if path.startswith("/oauth"):
            return 200, {"Content-Type": "text/html"}, b"<html>Log in</html>"
        if path.startswith("/api/bundle/") and given != f"Bearer {TOKEN}-appeears":
            return 403
        if path.startswith("/lp-prod-protected/") and given != f"Bearer {self.token}":
            return 302, {"Location": f"{self.api.url}/oauth/authorize?client_id=x"}
        return 303, {"Location": f"{self.store.url}{path}?sig={self.sign(path)}"}

    def filter_of(self, asked):
        """Take the parameters that say where out of a query."""
        pattern = asked.pop("options[readable_granule_name][pattern]", None) == "true"
        name = asked.pop("readable_granule_name[]", "*")
        return lambda each: fnmatch.fnmatch(each.name, name) if pattern else each.name == name

    def search(self, request):
        asked = query_of(request)
        is_wanted = self.filter_of(asked)
        known = {"short_name", "version", "provider", "temporal", "page_size"}
        if asked.keys() != known or int(asked["page_size"]) > 2000:
            return 400
        self.searches.append(asked["temporal"])
        matched = [
            granule
            for granule in self.granules
            if (granule.product, self.VERSION, "LPCLOUD")
            == (asked["short_name"], asked["version"], asked["provider"])
            and granule.overlaps(*asked["temporal"].split(","))
            and is_wanted(granule)
        ]
        start = json.loads(request.headers.get("CMR-Search-After", "[0]"))[0]
        headers = {"CMR-Hits": len(matched), "CMR-Search-After": json.dumps([start + PAGE])}
        page = matched[start : start + PAGE]
        if page and not self.timed_out:  # once
            self.timed_out, page, headers["CMR-Timed-Out"] = True, page[:1], "true"
        return reply({"hits": len(matched), "items": [*map(self.record, page)]}, **headers)

    def record(self, granule):
        path = self.path_of(granule)
        file = self.folder / path
        size = {"Size": file.stat().st_size / 2**20 if file.exists() else 1, "SizeUnit": "MB"}
        links = [
            {"Type": "GET RELATED VISUALIZATION", "URL": f"{self.api.url}/browse.jpg"},
            {"Type": "GET DATA", "URL": f"{self.api.url}/{path}.xml"},
            {"Type": "GET DATA", "URL": f"{self.api.url}/{path}"},
            {"Type": "GET DATA VIA DIRECT ACCESS", "URL": f"s3://{path}"},
        ]
        data = {"ArchiveAndDistributionInformation": [size]}
        return {"umm": {"GranuleUR": granule.name, "RelatedUrls": links, "DataGranule": data}}

    def guard(self, request):
        if "Authorization" in request.headers:  # S3 takes one kind of authentication at a time
            return 400
        return None if self.is_signed(request) else 403


def neighbours(name):
    """What a search meets beside a granule: Aqua's, and the next tile's. They have no files."""
    granule = Granule(name)
    aqua = f"MYD13Q1.A{granule.date + timedelta(8):%Y%j}.{granule.tile}.061.2021001000000"
    return [aqua, name.replace(str(granule.tile), str(Tile(granule.tile.h + 1, granule.tile.v)))]
