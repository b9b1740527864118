"""Reading GRIB, against cfgrib; ingestion as the archive grows; and the demo from cold."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from unittest import mock

import dask
import eccodes
import numpy as np
import xarray as xr

import xens
from ci.benchmarks.harness import Figure


def write_members(path: Path, dates: range) -> None:
    """One simulated field of 61 by 61 points for each date, 10 steps and 20 members: a cube that cfgrib can open."""
    handle = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
    keys = {"productDefinitionTemplateNumber": 1, "typeOfProcessedData": 4, "shortName": "2t", "Ni": 61, "Nj": 61}
    for axis, letter, first, last in (("latitude", "j", 60, 30), ("longitude", "i", 0, 30)):
        keys |= {f"{axis}OfFirstGridPointInDegrees": first, f"{axis}OfLastGridPointInDegrees": last}
        keys[f"{letter}DirectionIncrementInDegrees"] = 0.5
    for key, value in (keys | {"bitsPerValue": 16}).items():
        eccodes.codes_set(handle, key, value)
    eccodes.codes_set_values(handle, 280 + np.random.default_rng(0).normal(size=61 * 61))
    with path.open("wb") as file:
        for day, step, number in np.ndindex(len(dates), 10, 20):
            date = str(np.datetime64("2020-01-01") + dates[day]).replace("-", "")
            for key, value in (("dataDate", int(date)), ("step", 6 * step), ("perturbationNumber", number + 1)):
                eccodes.codes_set(handle, key, value)
            file.write(eccodes.codes_get_message(handle))
    eccodes.codes_release(handle)


def elapsed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def read_both_ways(path: Path) -> tuple[float, float, float, float]:
    """Seconds to open and load with cfgrib and with xens, and for xens's first and second open."""
    theirs = elapsed(lambda: xr.load_dataset(path, engine="cfgrib", indexpath=""))
    no_index = mock.patch.dict(os.environ, XENS_CACHE_DIR=tempfile.mkdtemp(dir=path.parent))
    with no_index, dask.config.set(scheduler="synchronous"):
        first, second = (elapsed(lambda: xens.open_grib(path)) for _ in range(2))
        return theirs, first + elapsed(xens.open_grib(path).load), first, second


def command(*arguments: object, **environment: str) -> tuple[float, int]:
    """The seconds and the peak memory of one run of xens."""
    start = time.perf_counter()
    job = subprocess.Popen(
        [sys.executable, "-m", "xens", *map(str, arguments)], env=os.environ | environment, stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(job.pid, 0)
    if status:
        raise RuntimeError(f"xens {arguments} failed")
    return time.perf_counter() - start, usage.ru_maxrss


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name, mock.patch.dict(os.environ, XENS_CACHE_DIR=f"{name}/cache"):
        folder = Path(name)
        for day in range(300):
            write_members(folder / f"day{day:03}.grib", range(day, day + 1))
        # First, while this process is small: a child's peak memory starts from its parent's.
        (few, few_peak), (many, many_peak) = (
            command(
                "ingest", folder / pattern, "--grid", 5, "-q", "-o", folder / f"{i}.zarr", XENS_CACHE_DIR=f"{name}/{i}"
            )
            for i, pattern in enumerate(("day0[012]?.grib", "day*.grib"))
        )
        yield Figure("ingest 6,000 messages", few, "s")
        yield Figure("ingest: time for ten times the dates", many / few, "x", at_most=12)
        yield Figure("ingest: memory for ten times the dates", many_peak / few_peak, "x", at_most=1.5)

        write_members(whole := folder / "whole.grb", range(30))
        for warm_up in (xens.open_grib, lambda path: xr.open_dataset(path, engine="cfgrib", indexpath="")):
            warm_up(folder / "day000.grib").load()
        theirs, ours, first, second = np.min([read_both_ways(whole) for _ in range(3)], axis=0)
        yield Figure("cold open and load of 6,000 messages", theirs / ours, "x as fast as cfgrib", at_least=1.3)
        yield Figure("second open", first / second, "x as fast as the first", at_least=10)
        cold = command("demo", "-o", folder / "demo", NUMBA_CACHE_DIR=f"{name}/numba")[0]
        yield Figure("xens demo, with nothing compiled", cold, "s", at_most=90)
