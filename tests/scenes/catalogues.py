"""The archives' stand-ins, with scenes in place of MODIS's granules."""

from tests.archives.services import Nasa, Planetary


class Holding:
    def __init__(self, folder):
        super().__init__(folder, [])

    def add(self, render, *args, **options):
        self.granules.append(render(self.folder / self.CONTAINER, *args, **options))
        return self.granules[-1]

    def address(self, path):
        return f"{self.store.url}/{path.relative_to(self.folder)}"

    @property
    def files_fetched(self):
        return {self.folder / each.path.partition("?")[0].lstrip("/") for each in self.fetched}


class PlanetaryScenes(Holding, Planetary):
    CONTAINER = "account/container"
    COLLECTIONS = "landsat-c2-l1", "landsat-c2-l2", "sentinel-2-l2a", "hls2-l30", "hls2-s30"

    def item(self, scene):
        return scene.item(self.address) | {"links": [{"rel": "root", "href": f"{self.url}/"}]}


class EarthSearch(PlanetaryScenes):
    """Its files are open, apart from Landsat's, which are in `bucket`."""

    ROOT = "/v1"
    COLLECTIONS = "landsat-c2-l2", "sentinel-2-l1c", "sentinel-2-l2a", "sentinel-2-c1-l2a"
    bucket = None

    def address(self, path):
        in_bucket = f"{self.bucket}/{path.relative_to(self.folder)}"
        return in_bucket if self.bucket else super().address(path)

    def guard(self, request):
        return None


class NasaScenes(Holding, Nasa):
    CONTAINER, VERSION = "lp-prod-protected/HLS.020", "2.0"

    def filter_of(self, asked):
        box = [*map(float, asked.pop("bounding_box").split(","))]
        return lambda scene: scene.touches(box)

    def record(self, scene):
        paths = [path.relative_to(self.folder) for path in scene.files.values()]
        links = [{"Type": "GET DATA", "URL": f"{self.api.url}/{path}"} for path in paths]
        links += [{"Type": "GET DATA VIA DIRECT ACCESS", "URL": f"s3://{path}"} for path in paths]
        west, south, east, north = scene.frame.box
        corners = (west, south), (east, south), (east, north), (west, north), (west, south)
        points = [{"Longitude": lon, "Latitude": lat} for lon, lat in corners]
        geometry = {"Geometry": {"GPolygons": [{"Boundary": {"Points": points}}]}}
        extent = {"HorizontalSpatialDomain": geometry}
        return {"umm": {"GranuleUR": scene.name, "RelatedUrls": links, "SpatialExtent": extent}}
