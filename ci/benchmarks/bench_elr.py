"""Extended logistic regression and the degree of mass balance."""

from collections.abc import Iterator

from ci.benchmarks.harness import YARDSTICK_CELLS, Figure, cells, in_variances


def run() -> Iterator[Figure]:
    data = cells("precip")
    yield in_variances("fit_elr", data.ens.fit_elr, YARDSTICK_CELLS, at_most=8)
    yield in_variances("fit_dmb", data.ens.fit_dmb, YARDSTICK_CELLS)
    few = data.isel(cell=slice(200)).copy(deep=True)
    options = {"regression_calibration": True, "spread": True, "interaction": True}
    yield in_variances("fit_elr with all its terms", lambda: few.ens.fit_elr(**options), 200)
    model = few.ens.fit_elr()
    yield in_variances("remap with an ELR model", lambda: few.ens.remap(model), 200)
