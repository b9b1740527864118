"""The model format, and a model lined up with the forecast that it is applied to."""

import functools
import json
import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xens.core import units
from xens.core.blocks import kept_where, map_cases, take, unpack
from xens.core.ensemble import SOURCE, Ensemble, read_ensemble
from xens.core.errors import XensError, listing
from xens.core.frame import Frame, check_unique
from xens.core.matching import adopt_role_names, conform
from xens.core.roles import Labelled, find_role
from xens.core.schemes import scheme_from_json
from xens.core.stores import check_finished
from xens.kernels import status

FORMAT = 1
WINDOW = "window"
SIGNATURE = "signature"
_SELDOM_READ = {"usable", "n_cases", "n_iter", "loglik", "source_bias", "source_observed", SIGNATURE}
_MEANING = ("xens_method", "xens_options", "xens_sources", "xens_kind", "units")


def status_attributes() -> dict[str, Any]:
    return {
        "long_name": "outcome of the fit",
        "flag_values": list(status.NAMES),
        "flag_meanings": " ".join(status.NAMES.values()),
    }


def is_model(data: Any) -> bool:
    return isinstance(data, xr.Dataset) and "xens_method" in data.attrs


def check_format(data: xr.Dataset, what: str) -> None:
    check_finished(data, f"This {what}")
    version = data.attrs.get("xens_format", FORMAT)
    if not isinstance(version, int | np.integer) or version > FORMAT:
        raise XensError(f"This {what} has format {version}, but this xens reads up to {FORMAT}. Upgrade xens.")


def method_of(model: Any) -> str:
    if not is_model(model):
        raise XensError(
            "This is not a model: it must be a Dataset with the attribute `xens_method`, as .ens.fit_...() returns."
        )
    check_format(model, "model")
    return str(model.attrs["xens_method"])


@dataclass(frozen=True)
class Fitted:
    """A model and a forecast. The ensemble is in the model's units, and its sources are numbered as the model's."""

    data: Labelled  # the user's object, for methods that read other variables
    observed: str | xr.DataArray | None
    ensemble: Ensemble
    model: xr.Dataset  # on the forecast's places, with the dimension `SOURCE`
    window: xr.Variable | None  # the position of each case's window
    options: dict[str, Any]

    @property
    def frame(self) -> Frame:
        return self.ensemble.frame

    def parameter(self, name: str, *own_dims: str) -> xr.Variable:
        """A variable of the model as float64, with each case's window picked; NaN for a case that has no window.

        `own_dims` fixes the order of its own dimensions, where it has several.
        """
        if name not in self.model.variables:
            raise XensError(f"The model lacks its variable {name!r}. Use the whole model, as it was fitted.")
        stored = self.model.variables[name]
        values = xr.Variable(stored.dims, stored.data).astype(np.float64, copy=False).transpose(..., *own_dims)
        if self.window is None or WINDOW not in values.dims:
            return self.frame.chunk_like(values)
        if values.chunks is None or name in _SELDOM_READ or stored.ndim < self.model["status"].ndim:
            return take(self.frame, values, WINDOW, self.window)
        picked, layout = self._picked_together
        return unpack(picked, *layout[name]).transpose(..., *own_dims)

    @functools.cached_property
    def _picked_together(self) -> tuple[xr.Variable, dict[Any, tuple[int, dict[str, int]]]]:
        """Each case's window of all variables in one array, so that a rolling model changes its chunks only once."""
        assert self.window is not None
        cells = Frame.of(self.model["status"], "the model")
        layout, start = {}, 0
        for name, values in self.model.data_vars.items():
            if name not in _SELDOM_READ and set(cells.dims) <= set(values.dims):
                layout[name] = start, {str(dim): size for dim, size in values.sizes.items() if dim not in cells.sizes}
                start += math.prod(layout[name][1].values())
        variables = [self.model.variables[name] for name in layout]
        packed = map_cases(cells, _side_by_side, *variables, name="pack-model", out={"xens_packed": start})
        return take(self.frame, packed, WINDOW, self.window), layout

    @property
    def status(self) -> xr.Variable:
        return self.parameter("status").fillna(status.NO_DATA)


def _side_by_side(*arrays: np.ndarray) -> np.ndarray:
    return np.concatenate([array.reshape(len(array), -1) for array in arrays], axis=1)


def signature(*meaning: Any) -> int:
    return zlib.crc32(repr([str(part) for part in meaning]).encode()) >> 1


def model_signature(attrs: Mapping[str, Any]) -> int:
    return signature(*(attrs.get(name) for name in _MEANING))


def signature_variable(status: xr.Variable, value: int) -> xr.Variable:
    """A number in each cell or case for what its parameters mean, since `concat` keeps one set of attributes."""
    values = status.astype(np.int32) * 0 + value  # not `full_like`, whose tasks a scheduler would hold back
    return xr.Variable(values.dims, values.data, {"long_name": "checksum of the method and units"})


def _refuse_mixture(same: Any, message: str) -> Any:
    if not np.all(same):
        raise XensError(message)
    return same


def if_signed(values: xr.Variable, data: xr.Dataset, expected: Any, message: str) -> xr.Variable:
    """`values`, if every signature in `data` is as expected. A lazy one is checked when it is computed."""
    if SIGNATURE not in data:
        return values
    stored = data.variables[SIGNATURE]
    check = functools.partial(_refuse_mixture, message=message)
    same = xr.apply_ufunc(check, (stored == expected) | stored.isnull(), dask="parallelized", output_dtypes=[bool])
    return values if same.chunks is None else kept_where(values, same)


def _check_whole(model: xr.Dataset, source: str) -> xr.Dataset:
    """Refuse what xarray lets a user make of models, but which is no model. A squeezed source is put back."""
    mixed = (
        "This model joins fits that differ in method, options, units or sources, or its attributes were changed. "
        "Predict with each fit, and concatenate the predictives."
    )
    if "status" in model:
        model = model.assign(status=if_signed(model.variables["status"], model, model_signature(model.attrs), mixed))
    layout = json.loads(model.attrs.get("xens_sources", "{}"))
    if model[source].size != layout.get("count", model[source].size):
        raise XensError(
            "Sources were selected from the model, or added to it, but each one's parameters assume the others. "
            "Select them from the forecast, and use the whole model."
        )
    if source in model.dims:
        return model
    label = model[source].variable.set_dims(source)
    model = model.drop_vars(source)
    restored = {name: model[name].expand_dims(source, -1) for name in layout.get("variables", ())}
    return model.assign(restored).assign_coords({source: label})


def read_fitted(
    data: Labelled, model: xr.Dataset, forecast: str | None = None, observed: str | xr.DataArray | None = None
) -> Fitted:
    method_of(model)
    trained_on = model.attrs.get("xens_variable")
    if forecast is None and isinstance(data, xr.Dataset) and trained_on in data.data_vars:
        forecast = trained_on if find_role(data, "member") in data[trained_on].dims else None
    ensemble = read_ensemble(data, forecast).in_units(units.units_of(model.attrs))
    if model.attrs.get(units.KIND_ATTRIBUTE) == "precipitation":
        ensemble = ensemble.as_rain()
    frame = ensemble.frame

    source = find_role(model, "source")
    if source is None or source not in model.coords:
        raise XensError("The model lacks its `source` coordinate. Use the whole model, as it was fitted.")
    model = _check_whole(model, source)
    ensemble = ensemble.with_sources([str(name) for name in model[source].values])
    model = adopt_role_names(model.drop_vars(source).rename({source: SOURCE}), frame, ["lead"])

    pooled = json.loads(model.attrs.get("xens_pool", "[]"))
    known = {frame.dim_of("time"), *model.dims, *model.coords, *pooled}
    if any(find_role(xr.Dataset(coords={name: [0]}), "lead") for name in pooled):
        known.add(frame.roles.lead)
    if unseen := [dim for dim, size in frame.sizes.items() if dim not in known and size > 1]:
        raise XensError(
            f"The forecast has the dimension {listing(unseen)}, which the model never saw. "
            "Select along it, or fit with it, pooled if one model should serve it all."
        )
    own = [dim for dim in model.dims if dim == WINDOW or ("status" in model and dim not in model["status"].dims)]
    model = conform(model, frame, "the model", own=[*own, WINDOW], strict=True)

    window = None
    if WINDOW in model.coords and WINDOW not in model.dims:
        model = model.expand_dims(WINDOW)  # a window keeps its own dates, also when it was selected alone
    if WINDOW in model.dims:
        scheme = scheme_from_json(model.attrs.get("xens_training", ""))
        check_unique(WINDOW, model[WINDOW].values, "the model")
        window = scheme.choose(frame, model[WINDOW].variable.to_base_variable())
    return Fitted(data, observed, ensemble, model, window, json.loads(model.attrs.get("xens_options", "{}")))
