"""A stochastic matrix that is given as the topology is the one that mixes."""

from pathlib import Path

import networkx as nx
import numpy as np
import pytest

import pushsaga_ray as ps
from tests.helpers import rows, train

ROW = np.array([[0.7, 0, 0.3], [0.4, 0.6, 0], [0.1, 0.1, 0.8]])
DOUBLY = np.array([[0.7, 0.2, 0.1], [0.2, 0.5, 0.3], [0.1, 0.3, 0.6]])
HOLLOW = np.array([[0, 0.4, 0.6], [0.4, 0.6, 0], [0.6, 0, 0.4]])
TASK = {"data": rows(30), "step_size": 0.1, "epochs": 4, "optimum": False, "l2": 0.1}


class Mix(ps.Method):
    """z⁺ = Mz + c, where c differs from node to node and is kept in the state."""

    def __init__(self, kind="pull"):
        self.kind = kind

    def start(self, z, gradient):
        c = gradient(z)
        return {"z": c, "c": c}

    def round(self, s, alpha, gradient):
        z = yield getattr(ps, self.kind)(s["z"])
        return {"z": z - alpha * s["c"], "c": s["c"]}


def assert_recursion(result, matrices):
    z = c = train(**TASK | {"epochs": 0}, algorithm=Mix(), nodes=3).model.nodes
    for k in range(result.record.summary["rounds"]):
        z = matrices[k % len(matrices)] @ z - 0.1 * c
    assert k >= 3 and np.allclose(result.model.nodes, z, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "topology", "matrices"),
    [
        ("pull", ROW, [ROW]),
        ("pull", DOUBLY, [DOUBLY]),
        ("pull", nx.from_numpy_array(ROW.T, create_using=nx.DiGraph), [ROW]),
        ("pull", [ROW, np.ones((3, 3))], [ROW, np.ones((3, 3)) / 3]),
        ("average", DOUBLY, [DOUBLY]),
        ("average", HOLLOW, [HOLLOW]),
        ("average", [DOUBLY, np.eye(3)], [DOUBLY, np.eye(3)]),
        ("average", 0.16 + np.eye(3) * 0.51, [(0.16 + np.eye(3) * 0.51) / 0.99]),
    ],
    ids=range(8),
)
def test_the_given_matrix_mixes(kind, topology, matrices):
    assert_recursion(train(**TASK, algorithm=Mix(kind), topology=topology), matrices)


def test_on_actors_and_after_a_resume(local_ray):
    np.savetxt("a.csv", ROW, delimiter=",")
    train(**TASK | {"epochs": 2}, algorithm=Mix(), topology="a.csv", actors=2, out="run")
    again = {"algorithm": Mix(), "data": TASK["data"], "actors": "none", "quiet": True}
    assert_recursion(ps.resume("run", epochs=4, **again), [ROW])


@pytest.mark.parametrize("W", [DOUBLY, HOLLOW])
@pytest.mark.parametrize("algorithm", ["gt-saga", "extra"])
def test_built_in_methods_average_with_it(algorithm, W):
    result = train(data=rows(30), l2=0.1, algorithm=algorithm, topology=W, tolerance=1e-10)
    assert np.allclose(result.record.graph.matrix().toarray(), W)
    assert result.record.summary["status"] == "converged"


@pytest.mark.parametrize(
    ("algorithm", "topology", "note"),
    [
        ("push-pull", ROW.T, "not row stochastic"),
        ("push-saga", ROW, "row stochastic only"),
        ("dsgd", DOUBLY + np.diag([1, 2, 3]), "not doubly stochastic"),
        ("dsgd", nx.to_numpy_array(nx.cycle_graph(4)) / 2, "may never agree"),
    ],
)
def test_weights_that_cannot_be_used_get_a_note(algorithm, topology, note):
    result = train(**TASK, algorithm=algorithm, topology=topology)
    assert note in " ".join(result.record.summary["notes"])


def test_a_run_of_format_2_keeps_the_weights_that_it_had():
    options = TASK | {"algorithm": "extra", "reading": 2}
    train(**options | {"epochs": 2}, topology=DOUBLY, out="run")
    resumed = ps.resume("run", epochs=4, data=TASK["data"], topology=DOUBLY, quiet=True)
    assert (
        resumed.model.nodes.tobytes()
        == train(**options, topology="complete", nodes=3).model.nodes.tobytes()
    )


def test_a_method_with_its_own_round_is_not_labelled_with_an_order(capsys):
    for algorithm, is_shown in (Mix(), False), ("addopt", True):
        train(**TASK, algorithm=algorithm, nodes=2, quiet=False, out=f"run{is_shown}")
        assert ("(cta)" in "".join(capsys.readouterr())) == is_shown
        assert (">cta<" in Path(f"run{is_shown}/report.html").read_text("utf-8")) == is_shown
