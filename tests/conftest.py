import dask
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=4, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _one_thread():
    """Tests already run side by side. Those about schedulers choose their own."""
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="session")
def tutorial():
    import xens

    return xens.tutorial.dataset()


@pytest.fixture(scope="session", autouse=True)
def _private_settings(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XENS_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("MPLBACKEND", "Agg")
        yield


@pytest.fixture(scope="session")
def archive(tmp_path_factory):
    """A short tutorial archive. Tests must leave it as it is."""
    import xens

    return xens.tutorial.write_grib(tmp_path_factory.mktemp("archive"), n_dates=10, n_days=1)
