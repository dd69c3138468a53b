import base64
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pushsaga_ray as ps
from pushsaga_ray.cluster import connection as cluster
from tests.helpers import assert_same_run, rows, train

QUICK = ("run", "--actors", "none", "--classes", "3,8", "--nodes", 4)


def test_the_command_leaves_open_what_python_leaves_open(pushsaga, no_report, monkeypatch):
    results = []
    monkeypatch.setattr("pushsaga_ray.cli._ended", lambda result: results.append(result) or 0)
    pushsaga(*QUICK, "--topology", "ring-plus:0.3", "--seed", 6)
    same = train(classes=(3, 8), nodes=4, topology="ring-plus:0.3", seed=6)
    assert same.settings.update == "atc"
    assert_same_run(results[0], same)


def test_a_run_writes_its_folder_and_its_config_repeats_it(pushsaga):
    code, out, _ = pushsaga(*QUICK, "--out", "a")
    assert code == 0 and "Converged" in out
    names = {path.name for path in Path("a").iterdir()}
    assert names == {
        *("config.toml", "metrics.csv", "summary.json", "model.npz", "graph.npz"),
        *("checkpoint", "report.html", "convergence.png"),
    }
    assert Path("a/metrics.csv").read_text().partition("\n")[0] == (
        "epoch,round,objective,gap,gradient_norm,consensus_error,test_accuracy,seconds,bytes_sent"
        ",gradient_evaluations,gap_bound,test_loss,test_auc"
    )
    summary = json.loads(Path("a/summary.json").read_text())
    assert summary["format_version"] == 3 and summary["gap"] <= 1e-12
    with np.load("a/model.npz", allow_pickle=False) as model:
        assert dict(model)["nodes"].shape == (4, 65)
    assert pushsaga("run", "a/config.toml", "--out", "b")[0] == 0
    assert_same_run(ps.load("a"), ps.load("b"))


def test_a_run_is_replaced_only_on_request_and_only_by_a_good_one(pushsaga):
    train(epochs=1, out="a")
    before = Path("a/model.npz").read_bytes()
    code, _, err = pushsaga(*QUICK, "--out", "a")
    assert code == 2 and "already holds a run" in err
    assert pushsaga(*QUICK, "--out", "a", "--overwrite", "--data", "absent.csv")[0] == 2
    assert Path("a/model.npz").read_bytes() == before
    assert pushsaga(*QUICK, "--out", "a", "--overwrite")[0] == 0
    assert ps.load("a").status == "converged"


def test_a_repeated_list_flag_adds_to_the_list(pushsaga):
    Path("a.csv").write_text("id,ward,bed,x,label\n1,1,1,1,0\n2,2,2,2,1\n")
    flags = "--data a.csv --drop id --drop ward,bed --nodes 2 --epochs 1 --actors none --out a"
    assert pushsaga("run", *flags.split())[0] == 0
    assert ps.load("a").model.encoder.schema.names == ["x"]


def test_a_resume_with_no_epochs_left_says_how_to_go_on(pushsaga):
    assert "larger --epochs" not in pushsaga(*QUICK, "--epochs", 2, "--out", "a")[1]
    assert "larger --epochs" in "".join(pushsaga("resume", "a")[1:])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run --topology links.csv", "not strongly connected"),
        ("run --nodes 2000", "1,?500"),
        ("run --data nan.npz", "row 3 holds NaN"),
        ("run --classes 3", "one class only"),
        ("run --step-sise 1", "Did you mean '--step-size'"),
        ("run --algorithm push-sage", "Did you mean 'push-saga'"),
        ("run --topology exponental", "Did you mean 'exponential'"),
        ("run --data mnst", "Did you mean 'mnist'"),
        ("run --data=", "The name of the data is empty"),
        ("run --link-loss 1", "--link-loss must be less than 1"),
        ("run --model mlp --hidden 100000000", r"needs about .* of memory"),
        ("run --algorithm gt-saga --topology ring-plus:0.3", "Use --algorithm push-saga"),
        ("run --out links.csv/run", "cannot be written"),
        ("rnu", "Did you mean 'run'"),
        ("resume nowhere", "nowhere: no such folder"),
        ("resume .", "holds no config.toml"),
        ("run --lr 0.1", "Did you mean '--step-size'"),
        ("run links.csv", "write --data links.csv"),
        ("run --data sites/*.csv", "use --shards"),
        ("run --model mlp --optimum", "pass --no-optimum"),
        ("run --model mlp --tolerance 1e-3", "--tolerance 0"),
        ("run --model mlp --step-size theory", "needs a convex model"),
        ("graph --topology ring", "without a flag"),
        ("resume a --step-size 1", "pushsaga run a/config.toml --step-size 1"),
        ("reproduce speed", "Did you mean 'speedup'"),
    ],
)
def test_bad_input_exits_2_with_one_line_before_ray_starts(
    pushsaga, monkeypatch, arguments, message
):
    monkeypatch.delattr(cluster, "connected")
    Path("links.csv").write_text("0,1\n1,2\n2,1\n")
    X, y = rows()
    X[2, 1] = np.nan
    np.savez("nan.npz", X=X, y=y)
    code, _, err = pushsaga(*arguments.split())
    assert code == 2 and re.search(message, err) and err.count("\n") == 1
    assert not list(Path().glob("runs/*"))


def test_divergence_exits_3_with_the_metrics_and_advice(pushsaga):
    code, _, err = pushsaga(*QUICK, "--step-size", 1e4, "--epochs", 50, "--out", "a")
    assert code == 3 and "--step-size" in err
    assert ps.load("a").status == "diverged" and len(ps.load("a").history) <= 3


def test_a_diverged_run_does_not_pass_for_a_model(pushsaga):
    X, y = rows(classes=0)
    np.savez("rows.npz", X=X, y=y)
    options = {"data": "rows.npz", "model": "ridge", "epochs": 50}
    large, lost = (train(**options, step_size=step, out=f"{step}") for step in (3, 1e200))
    assert (large.status, lost.status) == ("diverged", "diverged")
    for run in large, lost:
        for more in (), ("--out", "scores"):
            code, out, err = pushsaga("predict", run.out, "rows.npz", *more)
            assert (code, out) == (2, "") and "has diverged" in err
    with pytest.warns(UserWarning, match="has diverged"):
        assert np.isfinite(large.predict(X)).all()
    for call in lambda: lost.predict(X), lambda: lost.model.predict(X), lost.to_sklearn:
        with pytest.raises(ps.InputError, match="has diverged"):
            call()


def test_graph_prints_the_constants_and_the_theory(pushsaga):
    code, out, _ = pushsaga("graph", "exponential", "--nodes", 16, "--data", "digits", "--out", "g")
    assert code == 0 and re.search(r"^λ +0\.6\b", out, re.M) and "κ" in out
    assert Path("g/graph.png").read_bytes().startswith(b"\x89PNG")


def test_a_report_is_self_contained_and_escapes_users_text(pushsaga):
    names = "<img src=x onerror=alert(1)> $x_$", "plain"
    for name, algorithm in zip(names, ("push-saga", "sgp"), strict=True):
        train(epochs=2, algorithm=algorithm, out=name)
    assert pushsaga("report", *names, "--out", "both.html")[0] == 0
    page = Path("both.html").read_text()
    assert "&lt;img src=x" in page and "<img src=x" not in page
    images = re.findall(r'src="([^"]*)"', page)
    assert images and "href=" not in page
    assert all(base64.b64decode(i.partition(",")[2]).startswith(b"\x89PNG") for i in images)


def modules_after(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    return set(done.stdout.split())


@pytest.mark.slow
def test_an_input_error_imports_nothing_heavy():
    loaded = modules_after("from pushsaga_ray.cli import main; main(['run', '--nodes', '0'])")
    assert not loaded & {"ray", "numba", "scipy", "torch", "pandas", "matplotlib"}


def test_a_missing_file_is_found_before_the_compiler_is_imported():
    loaded = modules_after("from pushsaga_ray.cli import main; main(['run', '--data', 'no.csv'])")
    assert not loaded & {"ray", "numba"}


@pytest.mark.slow
def test_a_linear_run_without_actors_imports_only_what_it_needs():
    loaded = modules_after("import pushsaga_ray as ps; ps.run(actors='none', epochs=1, quiet=True)")
    assert "numba" in loaded and not loaded & {"ray", "torch", "pandas", "matplotlib", "sklearn"}


@pytest.mark.parametrize("flags", [("--data", "mnist"), ("--model", "mlp", "--optimizer", "adamw")])
def test_without_torch_what_needs_it_gives_the_line_that_installs_it(flags, pushsaga, monkeypatch):
    for name in "torch", "torchvision", "pushsaga_ray.torch.data.downloads":
        monkeypatch.setitem(sys.modules, name, None)
    code, _, err = pushsaga("run", *flags, "--actors", "none")
    assert code == 2 and "pip install torch torchvision" in err
