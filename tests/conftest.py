import os
import warnings

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

import symloop as sl

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory, worker_id):
    """One fresh cache for the whole run, which the workers share."""
    base = tmp_path_factory.getbasetemp()
    os.environ["SYMLOOP_CACHE"] = str((base if worker_id == "master" else base.parent) / "cache")


@pytest.fixture(autouse=True)
def no_figures_left():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sl.SymloopWarning)
        yield


@pytest.fixture(scope="session")
def nitrogen():
    return sl.equilibrium(sl.plants.nitrogen())


@pytest.fixture(scope="session")
def chemostat():
    return sl.equilibrium(sl.plants.chemostat())


@pytest.fixture
def cli(capsys):
    """Run the command line in this process, and return its status and all that it printed."""
    from symloop.cli import main

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, "".join(capsys.readouterr())

    return run
