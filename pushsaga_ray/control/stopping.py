"""Whether a run goes on. Convergence, stalls and divergence are all decided here."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

Trouble = Literal[
    "diverged", "oscillating", "noise floor", "float floor", "rounding", "too slow", "no optimum"
]

MOST_ROUNDS, MOST_EPOCHS = 2_000_000, 100_000
"""A run without a limit gives up once it is clear that it would need more than both."""
SLOW_GRAPH = 10_000
"""A graph that needs more rounds than this is pointed out at the start."""


class Reading(NamedTuple):
    """The state of the run after an epoch."""

    epoch: int
    objective: float
    gradient_norm: float
    resolution: float
    """The gradient norm below which rounding hides all progress."""


@dataclass
class Watch:
    """What is remembered of earlier epochs. It never uses F*, so training does not need it."""

    start: float
    objective: float
    gradient_norm: float
    since: int = 0
    """The epoch at which the present step was first tried."""
    progressed: int = 0
    """The last epoch that set a record."""

    def record(self, now: Reading) -> bool:
        """Take in an epoch, and say whether its point is the best so far."""
        is_lower = now.objective < self.objective - 1e-13 * abs(self.start)
        is_level = now.objective <= self.objective + 1e-13 * abs(self.start)
        is_flatter = is_level and now.gradient_norm < 0.98 * self.gradient_norm
        if is_lower or is_flatter:
            self.objective, self.gradient_norm = now.objective, now.gradient_norm
            self.progressed = now.epoch
        return is_lower or is_flatter


@dataclass(frozen=True)
class StoppingRule:
    convex: bool
    exact: bool
    """Whether the method and the links can reach the optimum itself with a constant step."""
    guarded: bool
    """Whether trouble is cheap, because the step can be shortened. It is then called sooner."""
    mixing_epochs: float
    decays: bool
    """A decaying step keeps lowering its own noise floor, so it never stalls there."""

    def trouble(self, watch: Watch, now: Reading) -> Trouble | None:
        scale = abs(watch.start) or 1.0
        rise = (now.objective - watch.start) / scale
        if not math.isfinite(now.objective + now.gradient_norm) or rise > 100:
            return "diverged"
        if self.guarded and rise > 0.5:
            return "diverged"
        if not self.convex:
            return None
        at_floor = now.gradient_norm <= now.resolution
        has_surged = (
            now.gradient_norm > 30 * watch.gradient_norm and now.objective > watch.objective
        )
        if self.guarded and self.exact and has_surged and not at_floor:
            return "oscillating"
        if now.epoch - watch.progressed <= self._patience(watch):
            return None
        if at_floor:
            return "float floor"
        if rise > 1e-9:
            return "diverged"
        if self.decays:
            return None
        return "oscillating" if self.exact else "noise floor"

    def _patience(self, watch: Watch) -> float:
        """Epochs without a record that make a stall. Slow runs and slow graphs get more."""
        patience = 6 + (watch.progressed - watch.since) / 5 + 3 * self.mixing_epochs
        return patience if self.guarded and self.exact else 3 * patience


def is_too_slow(
    history: Sequence[Mapping[str, Any]],
    error: Callable[[Any], float],
    tolerance: float,
    trial: float,
    most: float,
) -> bool:
    """Whether the pace of the later half of the rows would need over `most` rounds in all.

    It is judged only after `trial` rounds, and then at about eight rows in each doubling.
    """
    rows, rounds = len(history), history[-1]["round"]
    if rounds < trial or rows < 3 or (rounds < most and rows % 2 ** max(rows.bit_length() - 4, 0)):
        return False
    halves = history[: (rows + 1) // 2], history
    before, now = (min(map(error, half)) for half in halves)
    if now <= tolerance:
        return False
    higher, lower = (min(row["objective"] for row in half) for half in halves)
    gain = math.log(max(before, now + higher - lower) / now)
    span = rounds - halves[0][-1]["round"]
    return bool(span * math.log(now / tolerance) > gain * (most - rounds))


def advice(trouble: Trouble, step: float, title: str, may_be_auto: bool) -> str:
    shorter = f"Try --step-size {step / 4:.2g}" + (", or --step-size auto." if may_be_auto else ".")
    return {
        "diverged": f"The objective grew, or became NaN, at step {step:g}. {shorter}",
        "oscillating": f"The run oscillates: step {step:g} is too long for this graph. {shorter}",
        "noise floor": f"{title} has levelled off, as it must with a constant step. To go "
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
    }[trouble]
