import numpy as np
import pytest
import xarray as xr

import xens
from tests.support import nothing_computed


def pair():
    return xr.Dataset(
        {
            "tmin": ("member", np.float32([1, 5, np.nan, 3, np.inf]), {"units": "degC", "valid_max": 5}),
            "tmax": ("member", np.float32([2, 4, 0, np.nan, 7]), {"units": "degC"}),
            "rain": ("member", np.arange(5)),
        },
        coords={"member": list("abcde")},
    )


def test_crossed_values_are_exchanged_and_nothing_else_moves():
    data = pair()
    with nothing_computed():
        lazy = data.chunk(2).ens.enforce_order("tmin", "tmax")
    found = data.ens.enforce_order("tmin", "tmax")
    np.testing.assert_array_equal(found.tmin, [1, 4, np.nan, 3, np.nan])
    np.testing.assert_array_equal(found.tmax, [2, 5, 0, np.nan, 7])
    assert (found.tmin.dtype, found.tmin.attrs) == (np.float32, {"units": "degC"})
    xr.testing.assert_identical(found.rain, data.rain)
    xr.testing.assert_identical(lazy.compute(), found)
    xr.testing.assert_identical(data, pair())


def test_each_variable_keeps_its_units():
    data = pair()
    found = data.assign(tmax=(data.tmax + 273.15).assign_attrs(units="K")).ens.enforce_order("tmin", "tmax")
    np.testing.assert_allclose([found.tmin[:2], found.tmax[:2]], [[1, 4], [275.15, 278.15]], atol=1e-4)


def test_calibrated_extremes_stop_crossing(tutorial):
    data = tutorial.isel(time=slice(200), lead=[8], basin=[0, 1])
    data = data.assign(tmin_obs=data.tmin_obs + 4)  # a narrower daily range, so that scenarios cross
    made = {name: data.ens.ecc_q(data.ens.fit_egn(f"{name}_obs", forecast=name)) for name in ("tmin", "tmax")}
    scenarios = xr.Dataset(made | {"tmax": made["tmax"].transpose("member", ...)})
    assert (scenarios.tmin > scenarios.tmax).any()
    ordered = scenarios.ens.enforce_order("tmin", "tmax")
    assert (ordered.tmin <= ordered.tmax).all()
    assert ordered.tmax.dims == scenarios.tmax.dims


def test_bad_calls_are_refused():
    data = pair().assign(single=1.0)
    for names, words in ((("tmin", "high"), "'high'"), (("tmin", "tmin"), "both"), (("tmin", "single"), "dimensions")):
        with pytest.raises(xens.XensError, match=words):
            data.ens.enforce_order(*names)
    with pytest.raises(xens.XensError, match="Dataset"):
        data.tmin.ens.enforce_order("tmin", "tmax")
