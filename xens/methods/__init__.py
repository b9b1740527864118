"""Calibration methods, one to a module.

The module `xens.methods.NAME` has `fit(training, **options)`, which returns the model, and `predict(fitted)`, which
returns the predictive. It may have `latent(fitted, level)` and `remap(fitted, seed)`. Shared code is in modules whose
names begin with an underscore.
"""

import importlib
import pkgutil
from types import ModuleType


def method_names() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(__path__) if not module.name.startswith("_")]


def method_module(name: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{name}")
