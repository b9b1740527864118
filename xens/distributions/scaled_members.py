"""Corrected amounts with equal mass on each: the predictive of the degree of mass balance."""

from typing import ClassVar

import numpy as np

from xens.distributions.empirical import Empirical
from xens.distributions.family import Parameters, column
from xens.kernels.compile import Array


class ScaledMembers(Empirical):
    parameters: ClassVar = {"members": ("component",)}
    non_negative: ClassVar = True

    def log_density(self, p: Parameters, y: Array) -> Array:
        """The log of the mass at `y`, which is none unless a member equals it."""
        return np.log(self.cdf(p, column(y)) - self.below(p, column(y)))[:, 0]


FAMILY = ScaledMembers()
