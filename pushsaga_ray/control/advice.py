"""What to tell the user whose run has not converged."""

import numpy as np

from pushsaga_ray.control.state import Context
from pushsaga_ray.errors import size_text
from pushsaga_ray.features import Feature
from pushsaga_ray.methods.catalog import METHODS
from pushsaga_ray.methods.tree_saga import delay
from pushsaga_ray.node.problem import Problem

MUCH_TRAFFIC = 1e9
SLOW_GRAPH = 10_000
"""A graph that needs more rounds than this is pointed out."""
_LEAST_TO_TELL, _DELAYS_TO_TELL = 300, 40
"""So is one that needs this many, and this many times the delay T of its trees. Tree-SAGA takes
some 35 T for a real problem, and gossip several times what it takes for the easiest.
"""


def graph_note(problem: Problem, rounds: float) -> str:
    """`rounds` are those of the easiest problem, by gossip."""
    about = float(f"{rounds:.1g}")
    text = f"This graph mixes slowly: even an easy problem needs about {about:,.0f} rounds on it. "
    if _trees_pay(problem, rounds):
        return (
            text + "--algorithm tree-saga would be several times faster, and so would more links."
        )
    return (text + "More links would help, as in --topology exponential.") * (rounds > SLOW_GRAPH)


def traffic_note(problem: Problem, rounds: int) -> str:
    """What a network's run will send in so many more rounds, as far as that is known."""
    graph, links, method = problem.graph, problem.links, problem.method
    is_network = not problem.is_convex and problem.backend.is_loss
    if not (is_network and rounds > 0 and graph.edges and Feature.FIXED_ROUND in method.features):
        return ""
    vector = np.zeros((1, problem.model.size), problem.dtype)
    packed = links.compressor.pack(vector + 1) if links.compressor else vector
    size = sum(
        np.asarray(part).nbytes for part in (packed if isinstance(packed, tuple) else [packed])
    )
    each = size * (1 + method.tracking) * (1 + links.needs_sums) * links.use * links.node_use
    used = np.count_nonzero(graph.phases[:, graph.links]) / graph.period
    total = each * used * (rounds // problem.local_steps)
    text = f"It will send about {size_text(total)}."
    if total > MUCH_TRAFFIC and problem.local_steps == 1:
        text += " --local-steps 16 would send a sixteenth of that."
    return text


def _trees_pay(problem: Problem, rounds: float) -> bool:
    links = problem.links
    is_plain = not (links.compressor or links.delay or links.leaks) and links.node_use == 1
    if rounds < _LEAST_TO_TELL or not is_plain or links.graph.period > 1:
        return False
    is_default = problem.method == METHODS["push-saga"] or rounds > SLOW_GRAPH
    return is_default and rounds > _DELAYS_TO_TELL * delay(links, np.ones(1))


def advice(context: Context, graph_rounds: float) -> str:
    method, step, diagnosis = context.problem.method, context.state.step, context.state.diagnosis
    if context.state.restart and diagnosis != "no optimum":
        return "The step proved too long in the last epoch. Resume with more --epochs."
    if diagnosis is None:
        return ""
    if context.problem.links.leaks:
        return "Lost messages have drained mass from the network. Use --loss-protection."
    may_be_auto = Feature.AUTOMATIC_STEP in method.features and context.spec.step != "auto"
    shorter = f"Try --step-size {step / 4:.2g}" + (", or --step-size auto." if may_be_auto else ".")
    said = {
        "diverged": f"The objective grew, or became NaN, at step {step:g}. {shorter}",
        "oscillating": f"The run oscillates: step {step:g} is too long for this graph. {shorter}",
        "noise floor": f"{method.title} has levelled off, as it must with a constant step. To go "
        "further, use --step-decay auto, or --algorithm push-saga.",
        "no optimum": "No optimum exists: some or all rows can be predicted without error "
        "(separation), so the loss falls for ever as coefficients grow. A penalty gives one: "
        "leave out --l2 0.",
        "rounding": f"The run did not converge: rounding swallows its steps (of {step:g}) while it "
        "is still far from the optimum.",
        "too slow": "The run did not converge, and at its pace it would need millions of rounds. "
        "To go on regardless, resume it with --epochs.",
        "float floor": "The run has reached the floor of float precision, so more epochs "
        "gain nothing. A --tolerance above that floor ends it sooner.",
    }[diagnosis]
    return said + _suspects(context, graph_rounds)


def _suspects(context: Context, graph_rounds: float) -> str:
    """What may be to blame besides the step."""
    problem, diagnosis, text = context.problem, context.state.diagnosis, ""
    is_slow = diagnosis in ("rounding", "too slow")
    if diagnosis not in ("float floor", "no optimum") and graph_rounds > SLOW_GRAPH:
        text += " The graph mixes slowly: add links, or use --topology exponential."
        text += " Or use --algorithm tree-saga." * _trees_pay(problem, graph_rounds)
    elif is_slow and context.spec.is_preconditioned:
        text += " If columns are nearly collinear, centre them, or drop some."
    elif is_slow:
        text += " If columns are unscaled or nearly collinear, use --precondition on."
    if problem.may_lack_optimum and (is_slow or diagnosis in ("diverged", "oscillating")):
        text += (
            " Without a penalty there may be no optimum, as when a category has only zero counts "
            "or one class. If so, leave out --l2 0."
        )
    if is_slow and problem.dtype == "float32":
        text += " --dtype float64 rounds far less."
    if diagnosis in ("diverged", "oscillating"):
        if problem.links.compressor:
            text += " If no step helps, --compress is too coarse for this method: try int16."
        if problem.method not in METHODS.values() and problem.method.exact:
            text += " A method that reaches only a neighbourhood must set `exact = False`."
    return text
