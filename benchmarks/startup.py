"""How soon the command answers, and the hospitals' command against the least that it could take."""

import compileall
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import pushsaga_ray as ps
from benchmarks import harness
from benchmarks.harness import PUSHSAGA, Data

COMMANDS = ("--help", "run --nodes 0", "run --topology exponental", "run --data absent.csv")
BARE_RAY = """
import ray
ray.init(include_dashboard=False)
Actor = ray.remote(num_cpus=0)(type("Actor", (), {"ping": lambda self: None}))
actors = [Actor.remote() for _ in range(4)]
ray.get([actor.ping.remote() for actor in actors])
"""
SCIKIT_LEARN = """
import glob, sys
import pandas as pd
from sklearn import impute, linear_model, pipeline, preprocessing
files = glob.glob(sys.argv[1])
rows = pd.concat(pd.read_csv(file, header=None, na_values="?") for file in files)
pipeline.make_pipeline(
    impute.SimpleImputer(),
    preprocessing.StandardScaler(),
    linear_model.LogisticRegression(tol=1e-8, max_iter=10_000),
).fit(rows.iloc[:, :-1], rows.iloc[:, -1])
"""


def answers() -> Iterator[str]:
    call = partial(subprocess.run, capture_output=True)
    contenders = {
        f"pushsaga {words}": harness.timed(partial(call, [*PUSHSAGA, *words.split()]))
        for words in COMMANDS
    }
    yield from (
        f"{line} (target: 1 s)" for line in harness.listing(harness.interleaved(contenders))
    )


def hospitals(files: str) -> Iterator[str]:
    def call(*command: str) -> None:
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run(command, cwd=folder, capture_output=True, check=True)

    compileall.compile_dir(Path(ps.__file__).parent, quiet=1)  # as pip has done for the peers
    ours = partial(call, *PUSHSAGA, "run", "--shards", files)
    commands = {
        "on actors": ours,
        "bare Ray": partial(call, sys.executable, "-c", BARE_RAY),
        "in process": partial(ours, "--actors", "none"),
        "scikit-learn": partial(call, sys.executable, "-c", SCIKIT_LEARN, files),
    }
    times = harness.interleaved({name: harness.timed(run) for name, run in commands.items()}, 3)
    yield from harness.listing(times)
    yield harness.ratio(times, "on actors", "bare Ray", "at most 1.15")
    yield harness.ratio(times, "in process", "scikit-learn", "at most 1.2")


def run(data: Data) -> Iterator[str]:
    yield from hospitals(f"{Path(data.tables).resolve()}/heart/*.data")
    yield from answers()
