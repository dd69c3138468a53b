import csv
import importlib
import json
import math
import os
import re
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import ray

import pushsaga_ray as ps
from pushsaga_ray.cluster import connection as cluster
from pushsaga_ray.data.read.files import list_files
from pushsaga_ray.methods.catalog import METHODS
from pushsaga_ray.reports import plots
from pushsaga_ray.tuning.comparison import COSTS, Curve
from pushsaga_ray.tuning.ranking import Trial
from pushsaga_ray.tuning.space import expand
from pushsaga_ray.tuning.sweep import _Search
from tests.helpers import rows, train, wait_until

pytestmark = pytest.mark.slow

SMALL = {"classes": (3, 8), "train_size": 120, "nodes": 4}
MODULE = """
import pushsaga_ray as ps

class Damped(ps.Method):
    def __init__(self, damping=1.0):
        self.damping = damping

    def start(self, z, gradient):
        g = gradient(z)
        return dict(z=z, w=g, g=g)

    def round(self, s, alpha, gradient):
        z, w = yield ps.pull(s["z"]), ps.push(s["w"])
        z = z - alpha * self.damping * s["w"]
        g = gradient(z)
        return dict(z=z, w=w + g - s["g"], g=g)
"""


def files_of(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*.*")}


def rows_of(file):
    return list(csv.DictReader(Path(file).read_text().splitlines()))


@pytest.fixture
def damped(monkeypatch):
    """A user's module, in a folder that the running Ray has never seen."""
    Path("damped.py").write_text(MODULE)
    monkeypatch.syspath_prepend(Path.cwd())
    yield importlib.import_module("damped").Damped
    del sys.modules["damped"]


def test_a_sweep_ranks_stops_and_its_best_config_repeats(local_ray, pushsaga):
    Path("sweep.toml").write_text(
        'classes = [3, 8]\ntrain_size = 120\nnodes = 4\ntopology = ["complete", "ring"]\n'
        "step_size = [1.0, 2.0, 0.001, 1e6]\n"
    )
    code, out, _ = pushsaga("sweep", "sweep.toml", "--out", "sweep")
    table, trials = (
        list(csv.DictReader(Path(f"sweep/{name}.csv").read_text().splitlines()))
        for name in ("sweep", "trials")
    )
    assert code == 0 and "1 − λ" in out
    assert {row["topology"]: row["edges"] for row in table} == {"complete": "12", "ring": "4"}
    assert float(table[0]["epochs"]) <= float(table[1]["epochs"]) and "Configuration" not in out
    assert all(row["status"] == "converged" for row in table)
    assert [trial["status"] for trial in trials[-2:]] == ["diverged"] * 2
    assert {trial["status"] for trial in trials if trial["step_size"] == "0.001"} == {"stopped"}
    again = ps.run("sweep/config.toml", actors="none", quiet=True)
    assert (again.epochs, again.gap) == (int(trials[0]["epoch"]), float(trials[0]["score"]))
    before = files_of("sweep")
    for command in ("resume sweep", "run --out sweep --overwrite", "predict sweep a.csv"):
        code, _, err = pushsaga(*command.split())
        assert code == 2 and "holds a sweep, not a run" in err
    assert before == files_of("sweep")


def test_the_comparison_holds_each_method_at_its_best_over_the_seeds(local_ray, damped, pushsaga):
    Path("sweep.toml").write_text(
        'classes = [3, 8]\ntrain_size = 120\nnodes = 4\nalgorithm = ["sgp", "damped:Damped"]\n'
        "step_size = [0.01, 1.0]\nseed = [0, 1, 2]\nepochs = 8\narguments.damping = [0.1, 1.5]\n"
    )
    assert pushsaga("sweep", "sweep.toml", "--out", "sweep")[0] == 0
    assert len(rows_of("sweep/trials.csv")) == 2 * 3 * (1 + 2)
    numbers = rows_of("sweep/comparison.csv")
    for name, method in {"SGP": "sgp", "Damped(damping=1.5)": damped(1.5)}.items():
        runs = [train(**SMALL, algorithm=method, step_size=1.0, epochs=8, seed=s) for s in range(3)]
        gaps = np.sort([run.record.column("gap") for run in runs], axis=0)
        expected = dict(zip(("gap_low", "gap", "gap_high"), gaps, strict=True))
        for cost in ("round", "gradient_evaluations", "bytes_sent"):
            expected[cost] = runs[0].record.column(cost)
        for column, values in expected.items():
            assert [float(r[column]) for r in numbers if r["method"] == name] == list(values)
    before = files_of("sweep")
    assert before[Path("sweep/comparison.pdf")].startswith(b"%PDF")
    assert not any(content.startswith(b"\x80") for content in before.values())  # as pickles do
    assert "Comparison" in Path("sweep/report.html").read_text()
    assert "18 of 18 trials have ended" in pushsaga("sweep", "sweep.toml", "--out", "sweep")[2]
    assert rows_of("sweep/comparison.csv") == numbers
    Path("rows.csv").write_text("x,y\n1,0\n")
    assert [file.relative for file in list_files(".").files] == ["rows.csv"]


def test_objects_are_swept_and_an_edited_method_does_not_reuse_the_folder(local_ray, damped):
    options = SMALL | {"step_size": 1.0, "epochs": 4, "quiet": True}
    result = ps.sweep(**options, algorithm=[damped(0.1), damped(1.5)])
    assert [row["algorithm"] for row in result.table] == [repr(damped(d)) for d in (1.5, 0.1)]
    assert len(result.comparison().axes) == 4
    options |= {"algorithm": "damped:Damped", "arguments": {"damping": [0.1, 1.5]}, "out": "sweep"}
    best = ps.sweep(**options).trials[0]["score"]
    again = ps.run("sweep/config.toml", actors="none", quiet=True, out="run")
    assert again.gap == best == result.trials[0]["score"] == ps.load("run").gap
    Path("damped.py").write_text(MODULE.replace("z - alpha", "z - 0.5 * alpha"))
    importlib.reload(sys.modules["damped"])
    with pytest.raises(ps.InputError, match="a method's code"):
        ps.sweep(**options)


def test_a_seed_that_ends_early_keeps_its_last_gap_and_adds_no_cost():
    def trial(gaps, seconds):
        costs = dict.fromkeys(COSTS, seconds)
        history = [
            {"epoch": k, "gap": gap} | {name: k * each for name, each in costs.items()}
            for k, gap in enumerate(gaps)
        ]
        return Trial(0, {}, None, None, history=history)

    curve = Curve.of([trial([9, 1], 4), trial([9, 5, 3], 1), trial([9, 7, math.nan], 1)], "gap")
    assert curve.costs["seconds"].tolist() == [0, 2, 3] and curve.running.tolist() == [3, 3, 2]
    assert np.array([curve.low, curve.median, curve.high]).T[-1].tolist() == [1, 3, math.inf]


def test_any_ten_methods_get_ten_colours_and_markers():
    names = [method.title for method in METHODS.values()] + [f"Own {i}" for i in range(10)]
    rng = np.random.default_rng(0)
    for _ in range(20):
        styles = plots.styles(rng.choice(names, 10, replace=False).tolist()).values()
        assert len({s["color"] for s in styles}) == len({s["marker"] for s in styles}) == 10
    assert plots.styles(["Own", "SGP", "Push-SAGA"])["SGP"] == plots.styles(["SGP"])["SGP"]


def test_a_sweep_runs_while_another_job_holds_every_cpu(local_ray):
    other = ray.util.placement_group([{"CPU": ray.cluster_resources()["CPU"]}])
    ray.get(other.ready())
    wait_until(lambda: not ray.available_resources().get("CPU"))
    try:
        result = ps.sweep(**SMALL, step_size=[0.5, 1.0], epochs=2, start_timeout=60, quiet=True)
    finally:
        ray.util.remove_placement_group(other)
    assert result.trials[0]["score"] == train(**SMALL, step_size=1.0, epochs=2).gap


def test_trials_with_an_actor_a_node_run_and_release_their_actors(local_ray):
    options = SMALL | {"nodes": 3, "epochs": 2, "step_size": 1.0}
    result = ps.sweep(**options, link_loss=[0.0, 0.2], actors="per-node", quiet=True)
    for trial in result.trials:
        assert trial["score"] == train(**options, link_loss=trial["link_loss"]).gap
    actors = ray._private.state.actors
    assert sum(a["ActorClassName"] == "NodeActor" for a in actors().values()) >= 6
    wait_until(lambda: all(a["State"] == "DEAD" for a in actors().values()))


def test_an_interrupted_sweep_repeats_no_finished_trial(local_ray, monkeypatch):
    record, ended = _Search._record, []

    def record_and_interrupt(search, number, outcome):
        record(search, number, outcome)
        ended.append(number)
        if len(ended) == 2:
            os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(_Search, "_record", record_and_interrupt)
    options = SMALL | {"seed": list(range(6)), "epochs": 5, "out": "sweep", "quiet": True}
    with pytest.raises(ps.Interrupted):
        ps.sweep(**options, early_stopping=False)
    assert 2 <= len(ended) < 6
    result = ps.sweep(**options, early_stopping=False)
    assert sorted(ended) == list(range(6)) and result.table[0]["status"] == "finished"
    with pytest.raises(ps.InputError, match="holds another sweep"):
        ps.sweep(**options | {"epochs": 6})


def test_a_failed_trial_is_listed_and_changes_the_exit_code(local_ray, pushsaga):
    Path("a.csv").write_text("x,label\n1,0\n2,1\n")
    Path("b.csv").write_text("x,label\n3,0\n4,1\n")
    Path("sweep.toml").write_text('shards = "*.csv"\ntarget = ["label", "absent"]\nactors = "none"')
    code, out, _ = pushsaga("sweep", "sweep.toml", "--out", "sweep")
    assert code == 1 and re.search(r"Trial 1 \(target absent\) failed: .*absent", out)
    assert json.loads(Path("sweep/sweep.json").read_text())["outcomes"][0]["status"] == "converged"


def test_the_trainable_in_ones_own_tuner(local_ray, tmp_path):
    from ray import tune

    grid = tune.Tuner(
        ps.trainable(**SMALL, epochs=4),
        param_space={"step_size": tune.grid_search([1.0, 1e6])},
        tune_config=tune.TuneConfig(metric="score", mode="min", reuse_actors=True),
        run_config=tune.RunConfig(storage_path=str(tmp_path), verbose=0),
    ).fit()
    best, alone = grid.get_best_result(), train(**SMALL, epochs=4, step_size=1.0)
    assert list(best.metrics_dataframe.epoch) == [1, 2, 3, 4]
    assert best.metrics["gap"] == alone.gap and grid[1].metrics["score"] == math.inf
    restored = ps.Trainable(SMALL | {"epochs": 5, "step_size": 1.0, "actors": "none"})
    restored.restore(best.checkpoint)
    assert restored.train()["gap"] == train(**SMALL, epochs=5, step_size=1.0).gap


def test_a_tuner_finds_relative_files_and_varies_a_methods_arguments(local_ray, damped, tmp_path):
    from ray import tune

    np.savetxt("rows.csv", np.c_[rows()], delimiter=",")
    Path("links.txt").write_text("a b\nb c\nc a\n")
    files, fixed = {"data": "rows.csv", "topology": "links.txt"}, {"step_size": 0.2, "epochs": 2}
    grid = tune.Tuner(
        ps.trainable(**fixed, algorithm=damped()),
        param_space=files | {"arguments": {"damping": tune.grid_search([0.5, 2])}},
        tune_config=tune.TuneConfig(reuse_actors=True, max_concurrent_trials=1),
        run_config=tune.RunConfig(storage_path=str(tmp_path / "tune"), verbose=0),
    ).fit()
    expected = [train(**files, **fixed, algorithm=damped(d)).gap for d in (0.5, 2)]
    assert [result.metrics["gap"] for result in grid] == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step": [1, 2]}, "Unknown option 'step'"),
        ({"step_size": []}, "is empty"),
        ({"step_size": {"loguniform": [2, 1]}}, "is empty"),
        ({"algorithm": ["gt-saga"], "topology": ["ring", "ring-plus:0.3"]}, "cannot run"),
        ({"seed": list(range(201))}, "confirm with large=True"),
        ({"arguments": {"beta": [0.1, 0.2]}}, "No method of this sweep takes arguments"),
    ],
    ids=range(6),
)
def test_a_bad_sweep_is_refused_before_any_trial(monkeypatch, options, message):
    monkeypatch.delattr(cluster, "connected")
    with pytest.raises(ps.InputError, match=message):
        ps.sweep(**options)


def test_every_point_of_a_grid_gets_the_same_draws():
    trials = expand({"nodes": [4, 8], "step_size": {"loguniform": [0.1, 10]}}, samples=5).trials
    steps = [trial["step_size"] for trial in trials]
    assert steps[:5] == steps[5:] and len(set(steps)) == 5 and all(0.1 <= s <= 10 for s in steps)


def test_an_experiment_states_its_claims_and_skips_finished_cases(local_ray, pushsaga):
    command = "reproduce", "unreliable", "--quick", "--out", "paper"
    code, first, progress = pushsaga(*command)
    assert code == 0 and "beyond the paper" in first and "6 of 6" in first + progress
    assert "holds: 50% loss: 1e-13 is reached" in first
    _, second, progress = pushsaga(*command)
    assert "0 of 6" in second + progress and first.endswith(second.partition("to run.\n")[2])
    assert {"unreliable.csv", "unreliable.png", "report.html"} <= set(os.listdir("paper"))
