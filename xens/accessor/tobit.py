"""The Tobit model."""

from xens.accessor.fitting import FittingMethods


class TobitMethods(FittingMethods):
    pass
