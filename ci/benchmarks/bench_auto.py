"""The automatic choice, and its forecasts."""

from collections.abc import Iterator

from ci.benchmarks.harness import Figure, cells, seconds

_CELLS = 90


def run() -> Iterator[Figure]:
    for variable, kind, target in (("tmax", "temperature", 20), ("precip", "rain", 200)):
        data = cells(variable, _CELLS)
        yield Figure(f"fit_auto, {kind}", 1e3 * seconds(data.ens.fit_auto) / _CELLS, "ms per cell", at_most=target)
        model = data.ens.fit_auto()
        spent = seconds(lambda data=data, model=model: data.ens.predict(model, observed="observed"))
        yield Figure(f"predict with recent errors, {kind}", 1e3 * spent / _CELLS, "ms per cell")
