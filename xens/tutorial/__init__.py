"""Simulated data to try xens on. None of it is real weather."""

from xens.tutorial.archive import write_grib
from xens.tutorial.series import dataset

__all__ = ["dataset", "write_grib"]
