"""Everything that cpd infers about imagery when the job does not state it.

Each module answers one question:

- `names`: what date, band and product does one name give?
- `layers`: what date and band does each layer of a raster have?
- `units`, `quality_codes`: what do the stored numbers of one layer mean?
- `value_checks`: do the values of all the imagery show a wrong scale or an undeclared fill?
- `calendars`: are the dates the product's, or the user's own composites?
- `product`: which product is it?
- `sensors`, `resolution`: is it from another sensor than the job's?
- `scene_names`: what does a maker's name for a Landsat, Sentinel-2 or HLS file say?
- `instruments`: which of the job's products and instruments is any other file from?
- `offset`: do a Sentinel-2 image's values hold ESA's offset?

A setting in the job always replaces the guess, and `cpd init --source` writes those settings.
"""
