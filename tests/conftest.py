import os
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=25,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Keep every Ray of the tests on loopback, and away from the user's own home and cluster.

    A head asks the cloud metadata addresses where it runs unless its home holds this file. It
    also leaves its address in Ray's temporary folder, where a later `ray.init()` would find it.
    """
    home = Path(tempfile.mkdtemp())
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    config.add_cleanup(lambda: shutil.rmtree(home, ignore_errors=True))
    os.environ.setdefault("XDG_CACHE_HOME", str(Path.home() / ".cache"))
    os.environ.pop("RAY_ADDRESS", None)
    os.environ.update(
        HOME=str(home),
        MPLBACKEND="agg",
        RAY_TMPDIR=str(home),
        RAY_USAGE_STATS_ENABLED="0",
        RAY_USAGE_STATS_REPORT_URL="http://127.0.0.1:9/",
        RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
        AWS_EC2_METADATA_DISABLED="true",
    )


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if {"local_ray", "real_data"} & set(item.fixturenames):
            item.add_marker("slow")


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


_REAL_DATA = (
    os.environ.get("PUSHSAGA_TEST_DATA") and Path(os.environ["PUSHSAGA_TEST_DATA"]).absolute()
)


@pytest.fixture(scope="session")
def real_data():
    if not _REAL_DATA:
        pytest.skip("set PUSHSAGA_TEST_DATA to a folder that holds mnist/ and tables/")
    return _REAL_DATA


@pytest.fixture(scope="module")
def local_ray():
    from pushsaga_ray.cluster.connection import connected

    with connected():
        yield


@pytest.fixture
def pushsaga(capsys):
    """The command, in this process: gives its exit code, and what it printed on both streams."""
    from pushsaga_ray.cli import main

    def command(*arguments):
        capsys.readouterr()
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return command


@pytest.fixture(scope="module")
def _idle_actors(local_ray):
    return []


@pytest.fixture
def kept_actors(_idle_actors, monkeypatch):
    """A run leaves its actors to the next, which saves their start. Give `cpus_per_actor=0`."""
    from pushsaga_ray.cluster import workers

    def start(*arguments, new=workers._start):
        return _idle_actors.pop() if _idle_actors else new(*arguments)

    def keep(actor):
        if actor not in _idle_actors:
            _idle_actors.append(actor)

    monkeypatch.setattr(workers, "_start", start)
    monkeypatch.setattr(workers.ray, "kill", keep)


@pytest.fixture
def no_report(monkeypatch):
    """A run folder gets its config, metrics and checkpoints, but not the slow plots."""
    from pushsaga_ray import Result

    monkeypatch.setattr(Result, "save", lambda result, folder: None)
