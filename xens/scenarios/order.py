"""Keeping one variable at or below another in every scenario."""

import numpy as np
import xarray as xr

from xens.core import units
from xens.core.ensemble import lasting_attributes
from xens.core.errors import XensError, listing
from xens.core.roles import Labelled


def enforce_order(data: Labelled, lower: str, upper: str) -> xr.Dataset:
    if not isinstance(data, xr.Dataset):
        raise XensError("enforce_order needs a Dataset that holds both variables. Join them with xarray.merge.")
    for option, name in (("lower", lower), ("upper", upper)):
        if not isinstance(name, str) or name not in data.data_vars:
            raise XensError(f"{option}={name!r} is not among the variables {listing(data.data_vars)}.")
        if data[name].dtype.kind not in "fiu":
            raise XensError(f"{name!r} holds {data[name].dtype} values, not numbers.")
    if lower == upper:
        raise XensError(f"lower and upper are both {lower!r}. Name two variables.")
    low, high = (data[name].variable.to_base_variable() for name in (lower, upper))
    if set(low.dims) != set(high.dims):
        raise XensError(
            f"{lower!r} has the dimensions {listing(low.dims)}, but {upper!r} has {listing(high.dims)}. "
            "Both must be scenarios of the same cases and members."
        )
    dtype = np.result_type(low.dtype, high.dtype, np.float32)  # one type, so that an exchange rounds nothing
    low_units, high_units = units.units_of(low.attrs), units.units_of(high.attrs)
    low, high = (values.where(np.isfinite(values)) for values in (low, high))
    high_as_low, low_as_high = units.convert(high, high_units, low_units), units.convert(low, low_units, high_units)
    keep = ~(low > high_as_low)
    ordered = {lower: low.where(keep, high_as_low), upper: high.where(keep, low_as_high)}
    return data.assign(
        {
            name: xr.Variable(values.dims, values.data.astype(dtype), lasting_attributes(data[name].attrs)).transpose(
                *data[name].dims
            )
            for name, values in ordered.items()
        }
    )
