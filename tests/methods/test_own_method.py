"""A method of the user's own: what it is given, and what it is told about its mistakes."""

from pathlib import Path

import numpy as np
import pytest

import pushsaga_ray as ps
from tests.helpers import ROOT, assert_same_run, rows, train
from tests.own_methods import LocalSteps, PushSaga

RUN = {"data": rows(70, 6, 3), "nodes": 5, "topology": "ring-plus:0.3", "partition": "uneven"}
RUN |= {"epochs": 4, "step_size": 0.05}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"batch_size": 4, "step_decay": 2},
        {"model": "mlp", "hidden": 3, "dtype": "float64"},
        {"topology": "one-peer", "nodes": 4},
        {"link_use": 0.6},
        {"link_loss": 0.3},
    ],
    ids=str,
)
def test_push_saga_as_a_class_gives_the_built_in_iterates(options):
    own, built_in = (train(**RUN | options, algorithm=a) for a in (PushSaga(), "push-saga"))
    assert np.abs(own.model.nodes - built_in.model.nodes).max() < 1e-12
    assert (
        own.history.gradient_evaluations.tolist() == built_in.history.gradient_evaluations.tolist()
    )
    if not any(name.startswith("link") for name in options):
        assert own.bytes_sent == built_in.bytes_sent


def test_it_trains_a_torch_module():
    torch = pytest.importorskip("torch")
    options = RUN | {"model": torch.nn.Linear(6, 3), "batch_size": 4, "dtype": "float64"}
    own, built_in = (train(**options, algorithm=a) for a in (PushSaga(), "push-saga"))
    assert np.abs(own.model.nodes - built_in.model.nodes).max() < 1e-12
    assert own.objective < own.history.objective[0]


def test_gradients_and_bytes_are_counted_as_they_happen():
    result = train(data=rows(64), algorithm=LocalSteps(3), epochs=1, step_size=0.01)
    assert result.rounds == 8 and result.history.gradient_evaluations.tolist() == [0, 3 * 64]
    assert result.bytes_sent == 4 * 24 * 6 * 8
    assert result.record.summary["method"] == "LocalSteps(steps=3)"


@pytest.mark.parametrize("transport", ["refs", "direct"])
@pytest.mark.slow
def test_a_class_from_a_notebook_with_rounds_that_differ_runs_on_actors(kept_actors, transport):
    class Mine(LocalSteps):
        pass

    apart = train(**RUN, algorithm=Mine(3), actors=3, transport=transport, cpus_per_actor=0)
    assert_same_run(apart, train(**RUN, algorithm=Mine(3)))


def test_a_named_class_runs_resumes_and_is_not_needed_to_predict(pushsaga):
    Path("mine_1.py").write_text((ROOT / "tests/own_methods.py").read_text())
    flags = "--algorithm", "mine_1:PushSaga", "--step-size", 0.1, "--actors", "none"
    assert pushsaga("run", *flags, "--epochs", 1, "--out", "run")[0] == 0
    whole = train(algorithm=PushSaga, step_size=0.1, epochs=2)
    assert_same_run(ps.resume("run", epochs=2, quiet=True), whole)
    config = Path("run/config.toml")
    config.write_text(config.read_text().replace("mine_1", "gone"))
    assert ps.load("run").model.z.tobytes() == whole.model.z.tobytes()


def test_a_resume_with_other_arguments_is_refused():
    train(**RUN, algorithm=LocalSteps(2), out="run")
    with pytest.raises(ps.InputError, match="method has changed"):
        ps.resume("run", data=RUN["data"], algorithm=LocalSteps(3), epochs=5, quiet=True)


def written(start="dict(z=z)", body="z = yield ps.push(s['z'])", end="dict(z=z)"):
    """A method with these lines."""
    scope = {"ps": ps, "np": np}
    exec(
        "class Mine(ps.Method):\n"
        f"    def start(self, z, gradient): return {start}\n"
        f"    def round(self, s, alpha, gradient):\n        {body}\n        return {end}",
        scope,
    )
    return scope["Mine"]()


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ({"start": "dict(x=z)"}, 'Mine.start returns no "z"'),
        ({"start": "z"}, "must return the state, a dict"),
        ({"start": "dict(z=z, y=1.0)"}, 'float as "y". It must be an array with a row for each'),
        ({"start": "dict(z=z, k=np.zeros(5, int))", "end": "dict(z=z, k=s['k'] / 2)"}, "made it"),
        ({"end": "None"}, "Mine.round must return the state"),
        ({"end": "dict(z=z, w=z)"}, 'only one has "w"'),
        ({"end": "dict(z=z[:, :2])"}, r'"z" with the shape \(5, 2\). It must be \(5, 21\)'),
        ({"body": "z = ps.push(s['z'])"}, "never yields"),
        ({"body": "z = yield s['z']"}, "must yield `ps.push"),
        ({"body": "yield ps.push(s['z']); z = ps.pull(s['z'])"}, "`ps.pull` with no `yield`"),
        ({"body": "yield ps.push(s['z']); z = ps.pull(s['z']) - 1"}, "Is there a `yield`"),
        ({"body": "z = yield ps.push(s['z'][0])"}, "a row for each node"),
        ({"body": "z = yield ps.push(gradient(s['z'][0]))"}, "takes a point for each node"),
        ({"body": "z = yield ps.push(s['x'])"}, "Mine.round failed at .*, line 4: `KeyError: 'x'`"),
    ],
    ids=str,
)
def test_a_mistake_is_named(lines, message):
    with pytest.raises(ps.PushSagaError, match=message):
        train(**RUN, algorithm=written(**lines))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"algorithm": PushSaga(), "step_size": "auto"}, "automatic step"),
        ({"algorithm": PushSaga(), "update": "atc"}, "update='atc' reorders"),
        ({"algorithm": "push-pull", "link_loss": 0.1}, "`pull`, which cannot be had with"),
        ({"algorithm": "nids", "undirected": True, "link_use": 0.5}, "not doubly stochastic"),
        ({"algorithm": "extra"}, "needs doubly stochastic weights"),
        ({"algorithm": written(body="z = yield ps.average(s['z'])")}, "is not balanced"),
        ({"algorithm": ps.Method()}, "must define `start"),
        ({"algorithm": print}, "derive from ps.Method"),
        ({"algorithm": "nowhere:Mine"}, "cannot be imported"),
    ],
    ids=str,
)
def test_what_cannot_apply_is_refused_with_the_reason(options, message):
    with pytest.raises(ps.InputError, match=message):
        train(**RUN | options)


class Descent(ps.Method):
    def start(self, z, gradient):
        return {"z": z}

    def round(self, s, alpha, gradient):
        z = yield ps.average(s["z"])
        return {"z": z - self.scaled(alpha * gradient(z))}

    def scaled(self, step):
        return step


class Counts(Descent):
    exact, k = False, 0

    def scaled(self, step):
        self.k += 1
        return step * (1 + 1 / self.k)


class Draws(Descent):
    exact = False

    def scaled(self, step):
        return step * np.random.default_rng().uniform(0.9, 1)


class Peeks(Descent):
    exact = False

    def scaled(self, step):
        return step / (1 + np.linalg.norm(step))


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (Descent, "set `exact = False`"),
        (written(), "Check its equations"),
        (Counts, "after a resume"),
        (Draws, "each time that it runs"),
        (Peeks, "on Ray actors"),
    ],
    ids=str,
)
@pytest.mark.slow
def test_check_method_finds_the_fault(kept_actors, no_report, method, message):
    with pytest.raises(ps.InputError, match=message):
        ps.check_method(method, step_size=0.06, epochs=300, cpus_per_actor=0)


def test_check_method_passes_a_sound_method(kept_actors, no_report, capsys):
    ps.check_method(PushSaga(), cpus_per_actor=0)
    printed = capsys.readouterr().out
    assert printed.count("ok  PushSaga") == 3 and "an unbalanced graph" in printed


def test_a_misspelt_attribute_is_pointed_out():
    with pytest.warns(UserWarning, match="estimater is never read. Is it `estimator`"):
        type("Typo", (ps.Method,), {"estimater": "saga"})


def test_a_method_that_stalls_is_told_of_exact_and_not_of_an_automatic_step():
    class Dgd(ps.Method):
        def start(self, z, gradient):
            return {"z": z}

        def round(self, s, alpha, gradient):
            z = yield ps.push(s["z"])
            return {"z": z - alpha * gradient(z)}

    result = train(data=rows(60, 4), algorithm=Dgd(), step_size=0.1, partition="by-label")
    assert result.status == "stalled" and "exact = False" in result.message
    assert "auto" not in result.message


def test_a_run_that_ends_above_its_start_says_so():
    result = train(data=rows(60, 4), model="mlp", algorithm="sgp", step_size=6, epochs=1)
    assert result.objective > result.history.objective[0] and "above its start" in result.message
