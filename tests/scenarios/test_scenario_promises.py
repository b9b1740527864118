"""The promises on every call, for each way of making members."""

import numpy as np
import pytest
import xarray as xr

from tests.support import nothing_computed, simulated

WHOLE = simulated("rain", n=120)
WHOLE["forecast"] = WHOLE.forecast.where(np.random.default_rng(0).random(WHOLE.forecast.shape) > 0.05)
RECORD = WHOLE.observed.where(np.random.default_rng(1).random(WHOLE.observed.shape) > 0.05)
SERIES = RECORD.isel(lead=0, drop=True).assign_coords(time=WHOLE.time + WHOLE.lead[0].values).rename(time="valid_time")
DATA = WHOLE.isel(time=slice(90, None))


def record_like(data, record):
    return record.chunk(17) if data.chunks else record


CALLS = {
    "ecc_q": lambda data, model: data.ens.ecc_q(model),
    "debias": lambda data, model: data.ens.ecc_q(model, debias=True),
    "debias by case": lambda data, model: data.ens.ecc_q(data.ens.predict(model), debias=True),
    "repeat": lambda data, model: data.ens.ecc_q(model, repeat=2),
    "ecc_r": lambda data, model: data.ens.ecc_r(model, repeat=2),
    "ecc_t": lambda data, model: data.ens.ecc_t(model),
    "remap": lambda data, model: data.ens.remap(model),
    "remap dmb": lambda data, model: data.ens.remap(WHOLE.ens.fit_dmb()),
    "schaake": lambda data, model: data.ens.schaake(model, record_like(data, RECORD), n=12),
    "schaake series": lambda data, model: data.ens.schaake(model, record_like(data, SERIES), n=12),
    "subsample": lambda data, model: data.ens.subsample(4),
    "subsample once": lambda data, model: data.ens.subsample(4, replace=False),
}
every_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


@pytest.fixture(scope="module")
def model():
    return WHOLE.ens.fit_elr()


@every_call
@pytest.mark.parametrize("chunks", [{"time": 7, "member": 3}, {"lead": 1, "station": 2}], ids=str)
def test_lazy_equals_eager(call, chunks, model):
    with nothing_computed():
        lazy = call(DATA.forecast.chunk(chunks), model.chunk())
    assert lazy.chunks is not None
    xr.testing.assert_identical(lazy.compute(), call(DATA.forecast, model))


@every_call
def test_selecting_before_or_after_changes_nothing(call, model):
    whole = call(DATA.forecast, model)
    for selection in ({"station": 1, "lead": [0]}, {"time": 4}, {"time": [20, 3], "lead": 0, "station": [2, 0]}):
        xr.testing.assert_allclose(call(DATA.forecast.isel(selection), model), whole.isel(selection))


@every_call
def test_order_of_members_and_dimensions_changes_nothing(call, model):
    whole = call(DATA.forecast, model)
    turned = call(
        DATA.forecast.isel(member=slice(None, None, -1)).transpose("station", "member", "time", "lead"), model
    )
    assert turned.dims == ("station", "member", "time", "lead")
    xr.testing.assert_allclose(turned.sel(member=whole.member).transpose(*whole.dims), whole)


@every_call
def test_both_source_layouts_agree(call, model):
    along = DATA.forecast.assign_coords(member=[0, 1, 2, 3, 4, 0, 1, 2, 3, 0])
    padded = xr.concat(
        [part.drop_vars("source").assign_coords(source=name) for name, part in along.groupby("source")],
        "source",
        join="outer",
    )
    expected, found = call(along, model), call(padded, model)
    if "source" in expected.coords:
        assert found.dims == padded.dims
        assert found.count() == expected.count()
        found = found.sel(
            source=xr.Variable("k", expected.source.values), member=xr.Variable("k", expected.member.values)
        )
    np.testing.assert_allclose(found.transpose("time", "lead", "station", ...), expected)


@every_call
def test_names_types_and_metadata_are_kept(call, model, tmp_path):
    forecast = DATA.forecast.astype(np.float32).rename(time="init", lead="step", member="number").rename("tp")
    forecast = forecast.assign_coords(height=("station", [1.0, 2.0, 3.0])).assign_attrs(valid_max=9.0)
    forecast.encoding = {"dtype": "int16", "scale_factor": 0.1}
    before = forecast.copy(deep=True)
    found = call(forecast, model)
    xr.testing.assert_identical(forecast, before)
    assert (found.name, found.dims, found.dtype) == ("tp", forecast.dims, np.float32)
    assert (found.attrs, found.encoding) == ({"units": "mm"}, {})
    xr.testing.assert_identical(found.height, forecast.height)
    found.to_netcdf(tmp_path / "scenarios.nc")
    assert xr.load_dataarray(tmp_path / "scenarios.nc").ens.mean().notnull().all()


@every_call
def test_an_invalid_or_empty_case_spoils_only_itself(call, model):
    forecast = DATA.forecast.copy(deep=True)
    forecast[0, 0, 0, 1], forecast[1, 0, 0] = -999, np.nan
    expected = call(DATA.forecast, model)
    expected[:2, 0, 0] = np.nan
    xr.testing.assert_allclose(call(forecast, model), expected)


@pytest.mark.parametrize("name", [name for name in CALLS if name != "subsample once"])
def test_one_member_as_a_scalar(name, model):
    forecast = DATA.forecast.fillna(1)
    found, expected = (CALLS[name](forecast.isel(member=pick), model) for pick in (2, [2]))
    np.testing.assert_allclose(found.squeeze(), expected.squeeze())
