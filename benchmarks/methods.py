"""Every exact method to a gap of 1e-10, at its automatic and its best step. Digits 3 and 8."""

from collections.abc import Iterator

import pushsaga_ray as ps
from benchmarks.harness import Data, Options, train
from pushsaga_ray.errors import size_text
from pushsaga_ray.methods.catalog import METHODS

PROBLEM: Options = {"data": "digits", "classes": (3, 8), "preprocess": "unit-norm", "l2": 2e-4}
PROBLEM |= {"nodes": 8, "tolerance": 1e-10, "actors": "none", "quiet": True}


def at_best_step(options: Options, automatic: ps.Result) -> ps.Result:
    """Among the automatic step times 2^(k/2). A run may take no longer than the best so far."""
    best = automatic
    for k in range(6, -3, -1):
        step = float(f"{automatic.step_size * 2 ** (k / 2):.2g}")
        epochs = 3 * automatic.epochs if best is automatic else best.epochs
        result = train(**options, step_size=step, epochs=epochs)
        if result.status == "converged" and (best is automatic or result.rounds < best.rounds):
            best = result
    return best


def run(data: Data) -> Iterator[str]:
    yield "| method | rounds, `auto` | best step | rounds | gradients | bytes |"
    rounds = {}
    for name, method in METHODS.items():
        if method.exact and method.network != "single" and name != "tree-saga":
            options = PROBLEM | {"algorithm": name}
            automatic = train(**options, epochs=100_000)
            best = at_best_step(options, automatic)
            assert automatic.status == best.status == "converged"
            rounds[name], last = best.rounds, best.record.metrics[-1]
            yield (
                f"| `{name}` | {automatic.rounds:,} | {best.step_size:g} | {best.rounds:,} | "
                f"{last['gradient_evaluations']:,} | {size_text(best.bytes_sent)} |"
            )
    yield f"rounds of apd / addopt: {rounds['apd'] / rounds['addopt']:.2f} (target: at most 0.25)"
