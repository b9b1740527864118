"""Methods that put a distribution around each member."""

from xens.accessor.fitting import FittingMethods


class MixtureMethods(FittingMethods):
    pass
