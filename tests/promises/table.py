"""The methods that the promises are checked on. Each module in `entries` lists one method's variants as `ENTRIES`."""

import importlib
from dataclasses import dataclass, field
from pathlib import Path

from tests.support import simulated


@dataclass(frozen=True)
class Entry:
    method: str
    kind: str = "temperature"
    options: dict = field(default_factory=dict)
    tolerance: float = 1e-4  # on forecasts, when the data changes by rounding alone

    def __str__(self):
        return "-".join([self.method, self.kind, *(f"{key}={value}" for key, value in self.options.items())])

    def data(self, **changes):
        return simulated(self.kind, **changes)

    def fit(self, data, *args, **options):
        return getattr(data.ens, f"fit_{self.method}")(*args, **self.options, **options)


def entries():
    files = sorted((Path(__file__).parent / "entries").glob("*.py"))
    return [entry for file in files for entry in importlib.import_module(f"tests.promises.entries.{file.stem}").ENTRIES]
