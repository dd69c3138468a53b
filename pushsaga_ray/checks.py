"""`check_method`: what a method must satisfy, tried on a small problem."""

import tempfile

import numpy as np

from pushsaga_ray.api import resume, run
from pushsaga_ray.errors import InputError
from pushsaga_ray.methods.catalog import as_algorithm, method_of
from pushsaga_ray.methods.method import Method
from pushsaga_ray.mixing.links import Unbalanced
from pushsaga_ray.results.result import Result
from pushsaga_ray.usercode import Keywords

_EDGES = (0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (0, 2), (0, 3), (3, 1)
_STEPS = 1.0, 0.25, 0.06, 0.015
_GAP = 1e-12
_EPOCHS = 3000


def check_method(method: object, /, quiet: bool = False, **options: object) -> None:
    """Raise an `InputError` that names the fault, unless the method passes every check.

    It must converge on a small logistic problem, and give the same numbers when run twice, after
    a resume, and on three Ray actors. The graph is not balanced, unless the method needs that.
    `options` are those of `run`, such as a `step_size` or a `link_loss`.

    >>> ps.check_method("push-saga", quiet=True)
    """
    algorithm = as_algorithm(method)
    found = method_of(algorithm)

    def passed(text: str) -> None:
        if not quiet:
            print(f"ok  {found.label} {text}")

    task: Keywords = _problem(found) | options | {"algorithm": algorithm, "quiet": True}
    try:
        run(**{"step_size": _STEPS[0]} | task | {"epochs": 1})
    except Unbalanced:
        task["undirected"] = True
    best = _converged(found, task)
    task |= {"step_size": best.step_size, "epochs": 6}
    kind = "a balanced" if best.record.graph.is_balanced else "an unbalanced"
    kind = "an undirected" if task.get("undirected") else kind
    passed(f"reaches a gap of {best.gap:.0e} at step {best.step_size:g}, on {kind} graph")

    whole = run(**task)
    _require_same(
        whole,
        run(**task),
        f"{found.title} gives other numbers each time that it runs. Seed what it draws at random, "
        "and keep nothing in a global variable or on its class.",
    )
    with tempfile.TemporaryDirectory() as folder:
        run(**task | {"epochs": 3, "out": folder})
        objects = {name: v for name, v in task.items() if not isinstance(v, str | int | float)}
        _require_same(
            whole,
            resume(folder, **objects, epochs=6, quiet=True),
            f"{found.title} gives other numbers after a resume. A checkpoint holds only the state "
            "that `round` returns, so keep all that changes there, and nothing on `self`.",
        )
    passed("gives the same numbers twice, and after a resume")
    _require_same(
        whole,
        run(**task | {"actors": min(3, len(whole.model.nodes))}),
        f"{found.title} gives other numbers on Ray actors. The arrays hold only the nodes of one "
        "actor, so no row may depend on another, or on its position, except through a yield. "
        "Reduce along axis 1, as in `np.linalg.norm(v, axis=1, keepdims=True)`.",
    )
    passed("gives the same numbers on Ray actors")


def _problem(method: Method) -> Keywords:
    """Five nodes with differing rows, so that a method that only averages misses the optimum."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 4))
    labels = (X @ rng.normal(size=4) + rng.normal(size=40) > 0).astype(int)
    problem = {"data": (X, labels), "preprocess": "unit-norm", "l2": 0.1, "actors": "none"}
    if method.network == "single":
        return problem
    links = np.eye(5)
    links[tuple(np.transpose(_EDGES))] = 1
    undirected = method.network == "balanced"
    return problem | {"topology": links, "undirected": undirected, "partition": "by-label"}


def _converged(method: Method, task: Keywords) -> Result:
    """The run at the first step that serves. An inexact method need only come near."""
    steps = [task["step_size"]] if "step_size" in task else _STEPS
    tried = []
    for step in steps:
        result = run(**{"epochs": _EPOCHS, "tolerance": _GAP} | task | {"step_size": step})
        share = np.nan_to_num(result.gap / result.record.metrics[0]["gap"], nan=np.inf)
        if result.status == "converged" or (share < 0.1 and not method.exact):
            return result
        tried.append((share, f"{result.gap:.0e} at step {step:g}"))
    advice = (
        "If it is meant to reach only a neighbourhood, set `exact = False` on its class."
        if min(tried)[0] < 0.1
        else "Check its equations, or give a `step_size` that suits it."
    )
    gaps = ", ".join(text for _, text in tried)
    raise InputError(f"{method.title} does not reach the optimum: its gap ends at {gaps}. {advice}")


def _require_same(a: Result, b: Result, fault: str) -> None:
    if a.model.nodes.tobytes() != b.model.nodes.tobytes():
        raise InputError(fault)
