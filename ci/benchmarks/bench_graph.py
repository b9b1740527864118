"""Building, but never computing, the graph of a global archive: 0.5°, 10 years, 15 leads and 90 members."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import dask.array
import numpy as np
import pandas as pd
import xarray as xr

import xens
from ci.benchmarks.harness import Figure
from xens.workflows.ingest import store_chunks


def global_archive() -> xr.Dataset:
    """Chunked as `xens ingest` would leave it."""
    coords = {
        "time": pd.date_range("2010-01-01", periods=3652),
        "lead": pd.to_timedelta(np.arange(1, 16), unit="D"),
        "member": np.arange(90),
        "latitude": np.linspace(90, -90, 361),
        "longitude": np.arange(-180, 180, 0.5),
    }
    shape = [len(labels) for labels in coords.values()]
    chunks = store_chunks(xr.Dataset({"forecast": (list(coords), np.broadcast_to(np.float32(0), shape))}))
    forecast = dask.array.zeros(shape, dtype=np.float32, chunks=[chunks[dim] for dim in coords])
    observed = dask.array.zeros((3667, 361, 720), dtype=np.float32, chunks=(1, -1, -1))
    return xr.Dataset(
        {"forecast": (list(coords), forecast), "observed": (("valid_time", "latitude", "longitude"), observed)},
        coords=coords
        | {
            "valid_time": pd.date_range("2010-01-01", periods=3667),
            "source": ("member", np.repeat(["a", "b", "c"], [20, 20, 50])),
        },
    )


def _measure() -> None:
    data = global_archive()
    start = time.perf_counter()
    model = data.ens.fit_egn()
    fitted = time.perf_counter()
    scenarios = data.ens.ecc_q(model)
    assert scenarios.shape == data.forecast.shape and xens.__version__
    # Not getrusage, whose peak starts from that of the parent.
    peak = 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    print(json.dumps([fitted - start, time.perf_counter() - start, peak / 1e9, len(model.__dask_graph__())]))


def run() -> Iterator[Figure]:
    fit, whole, memory, tasks = json.loads(subprocess.check_output([sys.executable, "-m", __name__]))
    yield Figure("global graph: fit_egn", fit, "s", at_most=20)
    yield Figure("global graph: fit_egn and ecc_q", whole, "s", at_most=20)
    yield Figure("global graph: peak memory", memory, "GB", at_most=2)
    yield Figure("global graph: tasks of the fit, before fusion", tasks / 1e6, "million")


if __name__ == "__main__":
    _measure()
