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
