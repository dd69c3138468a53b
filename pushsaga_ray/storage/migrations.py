"""What earlier releases stored, as this one would have. No other module knows their files.

How they read their data is another matter: a stored run keeps its `reading`, whose rules are in
`data/options.py`.
"""

from typing import TYPE_CHECKING

import numpy as np

from pushsaga_ray.arrays import Array, Json

if TYPE_CHECKING:
    from pushsaga_ray.node.problem import Problem


def with_reading(stored: Json) -> Json:
    """A run's config, or a sweep's state. Format 1 did not record how it read the data."""
    return {"reading": 1} | stored


def sweep_state(stored: Json) -> Json:
    """Before format 3, a sweep gave every convex trial a limit of epochs, which made it plain."""
    return {"is_plain": stored.get("format_version", 0) < 3} | with_reading(stored)


def model_meta(meta: Json) -> Json:
    return {"normalisation": ()} | meta


def checkpoint(
    meta: Json, flat: dict[str, Array], problem: "Problem"
) -> dict[int, dict[str, Array]]:
    """Bring a manifest up to date, in place. Gives the nodes' states, if it holds them itself."""
    states = _from_format_1(meta, flat, problem) if meta["format_version"] == 1 else {}
    if meta["format_version"] <= 2:
        _from_format_2(meta, flat)
    return states


def _from_format_1(
    meta: Json, flat: dict[str, Array], problem: "Problem"
) -> dict[int, dict[str, Array]]:
    """It had no parts: each array of the nodes lay flat in the manifest, beside `NAME.sizes`."""
    progress = meta["progress"]
    progress["gradient_evaluations"] = problem.gradients_in(progress["round"], problem.batches)
    for row in progress["history"]:
        row["gradient_evaluations"] = round(problem.gradients_in(row["round"], problem.batches))
    flat["driver/best"] = flat["best"]
    meta |= {"parts": {}, "shapes": {"best": flat["best"].shape}}
    split = {n: np.split(flat[n], np.cumsum(flat[f"{n}.sizes"])[:-1]) for n in meta["arrays"]}
    return {node: {name: split[name][node] for name in split} for node in range(len(split["x"]))}


def _from_format_2(meta: Json, flat: dict[str, Array]) -> None:
    """The controller had other names for its state, and numbered the arrays of P."""
    course, plan = meta["course"], meta.get("plan", {"is_plain": True})
    watch = course["watch"]
    state = {
        "first_objective": watch["start"],
        "best_objective": watch["objective"],
        "step": course["step"],
        "retreats": course["retreats"],
        "diagnosis": course["trouble"],
        "restart": course["going_back"],
        "epoch": plan.pop("epoch", 0),
        "round": plan.pop("round", 0),
    }
    if not plan.pop("is_plain"):
        plan |= {"form": "LowRank", "is_estimate": False}
        meta["control"] = {"state": state, "policy": "preconditioned", "policy_state": plan}
        names = "P.diagonal", "P.G", "P.signs", "P.classes", "least", "unused", "diagonal"
        for i, name in enumerate(names):
            flat[f"driver/{name}"] = flat[f"driver/P{i}"]
            meta["shapes"][name] = meta["shapes"][f"P{i}"]
        flat["driver/tracked"], meta["shapes"]["tracked"] = (
            0 * flat["driver/best"],
            meta["shapes"]["best"],
        )
        return
    plain = {
        "first_gradient_norm": course["first_gradient_norm"],
        "best_gradient_norm": watch["gradient_norm"],
        "since": watch["since"],
        "improved": watch["progressed"],
        "ceiling": course["ceiling"],
    }
    meta["control"] = {"state": state, "policy": "plain", "policy_state": plain}
