import numpy as np
import pytest
import xarray as xr

from tests.support import real_split


def exchangeable(cells, seed=0):
    random = np.random.default_rng(seed)
    values = 2 * random.normal(size=(150, cells, 1)) + random.normal(size=(150, cells, 20))
    return xr.DataArray(values, {"member": np.arange(1, 21)}, ("time", "cell", "member"))


@pytest.mark.parametrize("floor", [-np.inf, 1.0])
def test_rejects_at_the_nominal_rate(floor):
    found = exchangeable(1500).clip(floor).ens.exchangeability()
    assert 0.03 <= (found.pvalue < 0.05).mean() <= 0.07
    assert (found.counts.sum("rank") == 150).all()


def test_first_component_share():
    assert exchangeable(40).ens.exchangeability().first_component.mean().item() == pytest.approx(4.05 / 5, abs=0.01)


def test_points_to_odd_and_even():
    members = exchangeable(1)
    members = members + 0.6 * (members.member % 2)
    found = members.ens.exchangeability()
    assert (found.pvalue < 1e-6, found.split.item()) == (True, "parity")
    assert members.ens.split_source("parity").ens.exchangeability().split.values.tolist() == [["not needed"] * 2]


def test_sources_are_tested_apart_in_either_layout():
    members = exchangeable(1).isel(member=slice(8))
    members[0, :, 1] = np.nan
    odd_one = members.where(members.member != 3, members + 2).where(members.member < 7)
    found = (
        xr.concat([members, odd_one], "source").assign_coords(source=["a", "b"]).ens.exchangeability().squeeze("cell")
    )
    assert (found.split.values.tolist(), found.n_cases.values.tolist()) == (["not needed", "set apart"], [149, 149])
    assert found.member_label.values[found.apart].tolist() == ["3"]


def test_detects_the_high_resolution_run():
    found = real_split("magdeburg_t2m.nc")[0].isel(lead=0, station=0).ens.exchangeability()
    assert found.pvalue < 1e-6
    assert "HRES" in found.member_label.values[found.apart]
