"""Hosts that are unlike a developer's: read-only, forked, without `fcntl`, or with another Ray."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import pushsaga_ray as ps
from pushsaga_ray.cluster import connection, internals
from tests.helpers import ROOT, in_namespaces, train

pytestmark = pytest.mark.slow


def python(code, **environment):
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_a_private_ray_starts_under_a_long_tmpdir_and_no_job_joins_it(tmp_path, monkeypatch):
    long = tmp_path / ("long" * 25)
    long.mkdir()
    monkeypatch.delenv("RAY_TMPDIR")
    code = """
import ray
from pushsaga_ray.cluster import connection, internals
with connection.connected():
    print(internals.started_cluster() == ray.get_runtime_context().gcs_address, len(ray.nodes()))
"""
    assert python(code, TMPDIR=str(long)) == ["False", "1"]


def test_a_private_ray_has_a_token_although_the_process_had_none_before_and_after():
    code = """
from ray._raylet import get_authentication_mode as mode
from pushsaga_ray.cluster.connection import connected
before = mode()
with connected():
    print(mode() == before)
print(mode() == before)
"""
    assert python(code, RAY_AUTH_MODE="disabled") == ["False", "True"]


def test_a_ray_without_a_private_name_is_never_started(monkeypatch):
    import ray

    monkeypatch.delattr("ray._private.node.Node.start_api_server")
    with pytest.raises(ps.RunError, match=r"has no .*start_api_server.*pip install 'ray>="):
        train(actors=1)
    assert not ray.is_initialized()


def test_a_private_ray_does_not_wait_for_a_pinned_host():
    with pytest.raises(ps.InputError, match=r"no host called north.*address"):
        train(actors=1, pin="0=north")


def test_rays_private_names_stand_in_one_file_that_knows_the_pin():
    sources = (ROOT / "pushsaga_ray").rglob("*.py")
    users = [path.name for path in sources if "ray._" in path.read_text("utf-8")]
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert users == ["internals.py"] and f"ray[data,default,tune]{internals.RELEASES}" in needs


@pytest.mark.parametrize(
    ("address", "whole"),
    [("ray://head", "ray://head:10001"), ("head", "head:6379"), ("[::1]:7", "[::1]:7")],
)
def test_an_address_may_leave_out_its_port(monkeypatch, address, whole):
    monkeypatch.setattr("socket.create_connection", lambda *_, timeout: open(os.devnull))  # noqa: SIM115
    assert connection._reached(address) == whole


def test_kernels_compile_where_the_install_and_the_home_are_read_only(tmp_path):
    Path("frozen").mkdir()
    Path("frozen/kernel.py").write_text(
        "from pushsaga_ray.compiled import Kernel\nprint(Kernel(lambda x: 2 * x)(21))\n"
    )
    script = f"mount --bind -o ro frozen frozen && {sys.executable} frozen/kernel.py"
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "frozen"))
    done = in_namespaces("bash", "-c", script, env=os.environ | homes)
    assert done.stdout == "42\n", done.stderr


def test_a_fork_after_a_run_on_threads_can_train():
    code = """
import multiprocessing, pushsaga_ray as ps

def train():
    run = ps.run(classes=(3, 8), epochs=1, actors="none", threads=2, quiet=True)
    print(run.objective, flush=True)

train()
child = multiprocessing.get_context("fork").Process(target=train)
child.start()
child.join(300)
print(child.exitcode)
"""
    parent, child, code = python(code)
    assert (child, code) == (parent, "0")


def test_a_stored_run_predicts_without_fcntl():
    """As on Windows. The standard library's own users of it are loaded beforehand."""
    stored = ROOT / "tests/stored/format-1"
    code = f"""
import subprocess, sys
sys.modules["fcntl"] = None
from pushsaga_ray.cli import main
sys.exit(main(["predict", "{stored}/run", "{stored}/table.csv"]))
"""
    assert len(python(code)) == 25
