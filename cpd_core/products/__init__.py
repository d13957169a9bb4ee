"""Facts about each imagery product, and how a job selects bands and dates from one."""

from cpd_core.errors import InputError, did_you_mean
from cpd_core.files.table import plain
from cpd_core.products import hls, landsat, modis, sentinel2, viirs
from cpd_core.products.product import Product

PRODUCTS = {
    product.name: product
    for product in [
        *modis.PRODUCTS,
        *viirs.PRODUCTS,
        landsat.LANDSAT,
        sentinel2.SENTINEL_2,
        hls.HLS,
    ]
}


def product_called(name: str) -> Product:
    """The product with this name, however it is punctuated. Raises InputError if there is none."""
    for product in PRODUCTS.values():
        if plain(product.name) == plain(name):
            return product
    raise InputError(f"'{name}' is no product. {did_you_mean(name, PRODUCTS)}")
