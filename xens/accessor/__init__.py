"""The `ens` accessor of Datasets and DataArrays: signatures and delegation, with no arithmetic."""

import xarray as xr

from xens.accessor.distribution import DistributionMethods
from xens.accessor.hindcasts import HindcastMethods
from xens.accessor.layout import LayoutMethods
from xens.accessor.mixtures import MixtureMethods
from xens.accessor.regression import RegressionMethods
from xens.accessor.scenarios import ScenarioMethods
from xens.accessor.tobit import TobitMethods
from xens.accessor.verification import VerificationMethods


@xr.register_dataset_accessor("ens")
@xr.register_dataarray_accessor("ens")
class EnsAccessor(
    LayoutMethods,
    TobitMethods,
    HindcastMethods,
    RegressionMethods,
    MixtureMethods,
    DistributionMethods,
    ScenarioMethods,
    VerificationMethods,
):
    """Calibration, scenarios and verification of ensemble forecasts.

    Every method that reads a forecast takes `forecast`, the variable's name. The default is the only variable with a
    member dimension. `observed` is a variable's name or a DataArray.
    """
