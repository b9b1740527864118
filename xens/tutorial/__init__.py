"""Simulated data to try xens on. None of it is real weather."""

from xens.tutorial.series import dataset

__all__ = ["dataset"]
