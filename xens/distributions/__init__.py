"""Families of distributions, one to a module, and their use on labelled data."""

import functools
import importlib
import pkgutil

from xens.core.errors import XensError
from xens.distributions.family import Family


@functools.cache
def family_named(name: str) -> Family:
    # The name comes from a user's file, so it is looked up among our own modules and never imported as given.
    if name in {module.name for module in pkgutil.iter_modules(__path__)}:
        family = getattr(importlib.import_module(f"{__name__}.{name}"), "FAMILY", None)
        if family is not None:
            return family
    raise XensError(f"The family {name!r} is not known to this version of xens. Upgrade xens, or predict again.")
