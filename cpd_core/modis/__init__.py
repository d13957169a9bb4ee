"""MODIS and VIIRS: the grid, the products, and their calendars, names and scales."""
