"""The cache of compiled kernels."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import pushsaga_ray as ps
from pushsaga_ray import compiled

SCRIPT = """
import os, time
from pushsaga_ray.compiled import Kernel, is_cache_empty

@Kernel
def double(x):
    return 2 * x

print(is_cache_empty())
open(f"ready/{os.getpid()}", "w").close()
while len(os.listdir("ready")) < 2:
    time.sleep(0.01)
print(double(21), len(double.using(1).stats.cache_misses), is_cache_empty())
"""


@pytest.mark.slow
def test_of_two_processes_that_lack_a_kernel_one_compiles_it(tmp_path):
    Path("ready").mkdir()
    Path("script.py").write_text(SCRIPT)
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    command = sys.executable, "script.py"
    both = [subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True) for _ in "ab"]
    said = sorted(process.communicate(timeout=120)[0] for process in both)
    assert said == ["True\n42 0 False\n", "True\n42 1 False\n"]


def test_only_the_first_run_says_that_it_compiles(monkeypatch, capsys):
    def says_so():
        ps.run(classes=(3, 8), epochs=1, actors="none")
        return "Compiling the kernels" in capsys.readouterr().err

    says_so()  # which fills the cache
    assert not says_so()
    monkeypatch.setattr(compiled, "_caches", set())
    assert says_so()
