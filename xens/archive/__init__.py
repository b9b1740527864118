"""From GRIB files and tables to labelled arrays."""
