"""MODIS and VIIRS: the grid, the products, and one reader for each format."""
