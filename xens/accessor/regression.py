"""EMOS, and the automatic choice."""

from xens.accessor.fitting import FittingMethods


class RegressionMethods(FittingMethods):
    pass
