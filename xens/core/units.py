"""Conversion between the units of forecasts and observations, and what counts as precipitation."""

import functools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xens.core.errors import XensError

KIND_ATTRIBUTE = "xens_kind"
RAIN_TOLERANCE_MM = 0.1  # above the packing noise of differenced accumulations, and far below any missing-value code

_CELSIUS = re.compile(r"(°|º|deg(rees?)?[ _]?)?(c|celsius|centigrade)|℃", re.IGNORECASE)
_FAHRENHEIT = re.compile(r"(°|º|deg(rees?)?[ _]?)?(f|fahrenheit)", re.IGNORECASE)
_KELVIN = re.compile(r"(°|deg(rees?)?[ _]?)?(k|kelvins?)", re.IGNORECASE)
_RAIN_WORDS = re.compile(r"precip|rain|snowfall|(^|[ _])(tp|pr|prcp|rr|cp|lsp|sf|apcp)($|[ _])", re.IGNORECASE)
_SIGNED_WORDS = re.compile(r"anomal|error|bias|differen|evapo|level|height|balance|terrain|minus", re.IGNORECASE)


def _spelling(units: str) -> str:
    """A spelling that pint reads: `kg m-2` and `kg m**-2` become `kg m^-2`."""
    text = units.strip().replace("of water equivalent", "").replace("**", "^").replace("²", "2").replace("⁻", "-")
    for pattern, name in ((_CELSIUS, "degC"), (_FAHRENHEIT, "degF"), (_KELVIN, "K")):
        if pattern.fullmatch(text):
            return name
    return re.sub(r"(?<=[A-Za-z])(-?\d)", r"^\1", text).strip()


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


@functools.cache
def conversion(source: str | None, target: str | None) -> tuple[float, float]:
    """(scale, offset) from one unit to the other. Data that states no units is taken to be in the other's."""
    if not source or not target or _spelling(source) == _spelling(target):
        return 1.0, 0.0
    registry = _registry()
    try:
        have, want = registry.Unit(_spelling(source)), registry.Unit(_spelling(target))
    except Exception:  # pint's parser raises many kinds
        raise XensError(
            f"Cannot convert {source!r} to {target!r}: one is not a known unit. Correct its `units` attribute."
        ) from None
    if have.is_compatible_with(want):
        offset = registry.Quantity(0.0, have).to(want).magnitude
        return float(f"{(registry.Quantity(1e6, have).to(want).magnitude - offset) / 1e6:.14g}"), round(offset, 10)
    for power in (1, -1):
        density = registry.Quantity(1000.0, "kg / m^3") ** power  # of water, which makes 1 kg m-2 of it 1 mm deep
        if have.dimensionality * density.dimensionality == want.dimensionality:
            return float(f"{(registry.Quantity(1.0, have) * density).to(want).magnitude:.14g}"), 0.0
    raise XensError(
        f"Cannot convert {source!r} to {target!r}: they measure different things. "
        "Check the variables, or correct a `units` attribute."
    )


def convert(values: xr.Variable, source: str | None, target: str | None) -> xr.Variable:
    scale, offset = conversion(source, target)
    return values if (scale, offset) == (1.0, 0.0) else values.astype(np.float64) * scale + offset


def units_of(attrs: Mapping[Any, Any]) -> str | None:
    return str(attrs["units"]) if attrs.get("units") else None


def is_precipitation(name: Any, attrs: Mapping[Any, Any]) -> bool:
    """Whether names and units describe an amount of rain or snow. The attribute `xens_kind` overrules them."""
    if KIND_ATTRIBUTE in attrs:
        return bool(attrs[KIND_ATTRIBUTE] == "precipitation")
    standard = str(attrs.get("standard_name", "unknown"))
    words = standard if standard != "unknown" else f"{name or ''} {attrs.get('long_name', '')}"
    if _SIGNED_WORDS.search(words):
        return False
    units = _spelling(units_of(attrs) or "")
    amount = re.match(r"mm\b|millimet|kg ?/ ?m\^2|kg m\^-2", units) is not None
    if _RAIN_WORDS.search(words):
        return amount or re.match(r"$|(m|cm|in|inch|inches)\b|met(er|re)", units) is not None
    return amount and standard == "unknown"


def millimetre(units: str | None) -> float:
    """One millimetre of water, or one a day for a rate, in these units; 1 if they are neither."""
    for amount in ("mm", "mm/day"):
        try:
            return conversion(amount, units)[0]
        except XensError:
            continue
    return 1.0


def inclusive(threshold: Any) -> Any:
    """The bound to use in `value <= threshold`, so that a float32 0.1 is not above 0.1."""
    with np.errstate(invalid="ignore"):
        return np.where(np.isfinite(threshold), threshold + np.abs(threshold) * 2.0**-23, threshold)
