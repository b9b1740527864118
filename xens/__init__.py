"""Calibrate ensemble forecasts and turn them into coherent scenarios. Importing xens adds `.ens` to xarray."""

import importlib
from typing import TYPE_CHECKING, Any

from xens._version import __version__
from xens.accessor import EnsAccessor
from xens.core.errors import XensError
from xens.core.schemes import DayOfYear, Rolling, Seasons

if TYPE_CHECKING:
    from xens import tutorial
    from xens.core.sources import combine
    from xens.methods._gamma_normal import simulate_egn

# Loaded at first use, which keeps `import xens` quick.
_HOMES = {
    "combine": "xens.core.sources",
    "simulate_egn": "xens.methods._gamma_normal",
}

__all__ = [
    "DayOfYear",
    "EnsAccessor",
    "Rolling",
    "Seasons",
    "XensError",
    "__version__",
    "combine",
    "simulate_egn",
    "tutorial",
]


def __getattr__(name: str) -> Any:
    if name == "tutorial":
        return importlib.import_module("xens.tutorial")
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'xens' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
