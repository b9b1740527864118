"""Data and checks that many tests share."""

import json
import os
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xens  # noqa: F401

ROOT = Path(__file__).resolve().parents[1]
TRAIN_BEFORE = {
    "toulouse_tigge_t2m.nc": "2020-04-01",
    "knmi_t2m.nc": "2020-12-03",
    "magdeburg_t2m.nc": "2010-01-01",
    "innsbruck_tmin.nc": "2009-12-31",
    "innsbruck_precip.nc": "2009-12-31",
    "frankfurt_precip.nc": "2015-01-01",
    "monsoon_precip_10leads.nc": 336,
    "uwme_t2m.nc": "2004-01-25",
}


def reference_path(*parts):
    """A file of other people's real data, which is not part of this repository."""
    folder = Path(os.environ.get("XENS_REFERENCE_DATA", ROOT.parent / "shared"))
    if not (folder / "data").is_dir():
        reason = f"no reference data in {folder}; set XENS_REFERENCE_DATA"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    return folder.joinpath(*parts)


def reference(name):
    return json.loads(reference_path("data", "references.json").read_text())[name]


def real_split(file):
    """The training and test periods of a real file."""
    data = xr.load_dataset(reference_path("data", file))
    edge = TRAIN_BEFORE[file]
    early = data.time < (np.datetime64(edge) if isinstance(edge, str) else edge)
    return data.sel(time=early), data.sel(time=~early)


def simulated(kind="temperature", n=80, seed=0, members=(5, 4, 1), stations=("a", "b", "c"), leads=(1, 2)):
    """A small biased and over-confident ensemble on (time, lead, station, member), in °C or in mm."""
    random = np.random.default_rng(seed)
    truth = random.normal(size=(n + max(leads), len(stations)))[np.arange(n)[:, None] + np.array(leads)]
    error = np.exp(0.25 * random.normal(size=truth.shape)) * 0.5
    centre = truth + error * random.normal(size=truth.shape)
    source = np.repeat(np.arange(len(members)), members)
    forecast = (
        centre[..., None] + 0.2 * source + 0.6 * error[..., None] * random.normal(size=(*truth.shape, len(source)))
    )
    if kind == "rain":
        forecast, observed = (4 * np.maximum(values + 0.2, 0) ** 1.5 for values in (forecast + 0.2, truth))
    else:
        forecast, observed = 9 + 3 * forecast, 10 + 3 * truth
    attrs, dims = {"units": "mm" if kind == "rain" else "degC"}, ("time", "lead", "station")
    return xr.Dataset(
        {"forecast": ((*dims, "member"), forecast, attrs), "observed": (dims, observed, attrs)},
        coords={
            "time": pd.date_range("2020-01-01", periods=n),
            "lead": pd.to_timedelta(list(leads), unit="D"),
            "station": list(stations),
            "member": np.arange(len(source)),
            "source": ("member", np.array(["north", "south", "single", "fourth", "fifth"])[source]),
        },
    )


def nothing_computed():
    """A context in which any Dask computation fails the test."""

    def refuse(*args, **kwargs):
        raise AssertionError("data was computed before the user asked")

    return dask.config.set(scheduler=refuse)


def task_count(result):
    return len(result.__dask_graph__())
