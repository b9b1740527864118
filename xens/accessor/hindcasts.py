"""The methods of Roulin and Vannitsem (2012), for precipitation."""

from xens.accessor.fitting import FittingMethods


class HindcastMethods(FittingMethods):
    pass
