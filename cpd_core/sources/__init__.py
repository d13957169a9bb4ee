"""A user's inputs, from files to values on the MODIS grid. `find` lists them; `read` opens them."""
