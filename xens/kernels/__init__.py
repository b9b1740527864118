"""Compiled loops: arrays in, arrays out, with no xarray or Dask."""
