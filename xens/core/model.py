"""The model format, and a model lined up with the forecast that it is applied to."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xens.core import units
from xens.core.blocks import take
from xens.core.ensemble import SOURCE, Ensemble, read_ensemble
from xens.core.errors import XensError, listing
from xens.core.frame import Frame
from xens.core.matching import adopt_role_names, conform
from xens.core.roles import Labelled, find_role
from xens.core.schemes import scheme_from_json
from xens.core.stores import check_finished
from xens.kernels import status

FORMAT = 1
WINDOW = "window"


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
        return take(self.frame, values, WINDOW, self.window)

    @property
    def status(self) -> xr.Variable:
        return self.parameter("status").fillna(status.NO_DATA)


def _restore_only_source(model: xr.Dataset, source: str) -> xr.Dataset:
    """Undo a `squeeze`. One source out of several is refused, since its parameters assume the others."""
    layout = json.loads(model.attrs.get("xens_sources", "{}"))
    if layout.get("count") != 1:
        raise XensError("One source was selected from the model. Select it from the forecast, and use the whole model.")
    label = model[source].variable.set_dims(source)
    model = model.drop_vars(source)
    return model.assign({name: model[name].expand_dims(source, -1) for name in layout["variables"]}).assign_coords(
        {source: label}
    )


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
    if source not in model.dims:
        model = _restore_only_source(model, source)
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
    if WINDOW in model.dims:
        scheme = scheme_from_json(model.attrs.get("xens_training", ""))
        window = scheme.choose(frame, model[WINDOW].variable.to_base_variable())
    return Fitted(data, observed, ensemble, model, window, json.loads(model.attrs.get("xens_options", "{}")))
