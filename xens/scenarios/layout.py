"""Results whose members are not those of the input."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xens.core.ensemble import Ensemble
from xens.core.frame import plain_labels, texts

SCENARIO = "xens_scenario"  # the members of a result, whose number may differ from the input's


def float_type(ensemble: Ensemble) -> np.dtype:
    """The type that kernels write, which is one of two."""
    return np.dtype(np.float32 if ensemble.float_type.itemsize <= 4 else np.float64)


def _with_members(ensemble: Ensemble, dims: list[Any], sizes: dict[Any, int], labels: xr.Dataset) -> Ensemble:
    """An ensemble that is good for `restore` alone."""
    member = str(ensemble.frame.roles.member)
    dims = dims if member in dims else [*dims, member]
    blank = np.broadcast_to(np.zeros((), ensemble.float_type), [sizes[dim] for dim in dims])
    array = xr.DataArray(blank, coords=labels.coords, dims=dims, name=ensemble.name)
    return replace(
        ensemble, array=array, member_dims=(*(d for d in ensemble.member_dims if d in dims and d != member), member)
    )


def as_copies(ensemble: Ensemble, values: xr.Variable, repeat: int, attrs: dict[str, Any]) -> xr.DataArray:
    """`values` has `repeat` neighbours for each raw member. Copy j of the member "7" is "7#j", and keeps its source."""
    values = values.astype(ensemble.float_type, copy=False)
    if repeat == 1:
        return ensemble.restore(values, attrs)
    member, labels = str(ensemble.frame.roles.member), plain_labels(ensemble.array)
    size = ensemble.array.sizes.get(member, 1)
    old = labels[member].variable if member in labels else xr.Variable(member, np.arange(size))
    names = np.array([f"{name}#{j + 1}" for name in texts(np.ravel(old.values)) for j in range(repeat)], object)
    labels = labels.drop_vars(member, errors="ignore").isel(
        {member: np.repeat(np.arange(size), repeat)}, missing_dims="ignore"
    )
    labels = labels.assign_coords({member: xr.Variable(member, names, old.attrs)})
    sizes = {**ensemble.array.sizes, member: size * repeat}
    return _with_members(ensemble, list(ensemble.array.dims), sizes, labels).restore(values, attrs)


def as_new_members(ensemble: Ensemble, values: xr.Variable, n: int, attrs: dict[str, Any]) -> xr.DataArray:
    """`values` on members numbered from 0, which belong to no raw member or source."""
    member, source = str(ensemble.frame.roles.member), ensemble.frame.roles.source
    old = ensemble.array[member].attrs if member in ensemble.array.coords else None
    labels = ensemble.frame.labels.assign_coords({member: xr.Variable(member, np.arange(n), old)})
    dims = [dim for dim in ensemble.array.dims if dim != source]
    template = _with_members(ensemble, dims, {**ensemble.frame.sizes, member: n}, labels)
    return template.restore(values.astype(ensemble.float_type, copy=False), attrs)
