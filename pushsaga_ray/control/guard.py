"""The guard: where an automatic step proves too long, all nodes go back to the best point."""

import math

from pushsaga_ray.control.plain import PlainSteps
from pushsaga_ray.control.policy import StepPolicy
from pushsaga_ray.control.state import Context
from pushsaga_ray.methods.preconditioner import LowRank
from pushsaga_ray.node.block import Block
from pushsaga_ray.node.network import Measurement
from pushsaga_ray.node.queries import Call, UsePreconditioner


class Guard:
    def __init__(self, context: Context) -> None:
        self._context = context

    def has_diverged(self, now: Measurement) -> bool:
        first = self._context.state.first_objective
        most = first + abs(first) if self._context.problem.backend.is_loss else math.inf
        return not (math.isfinite(now.objective) and now.objective <= most)

    def respond(self, policy: StepPolicy, epoch: int, k: int) -> StepPolicy:
        """To the diagnosis. Gives the policy to go on with, which in the end is the plain one."""
        state, step = self._context.state, self._context.state.step
        if self._context.spec.step != "auto" or state.diagnosis not in ("diverged", "oscillating"):
            return policy
        if (changes := policy.shorten(epoch, k, state.diagnosis)) is None:
            if policy.is_last_resort:
                return policy
            policy, changes = self._plain(), ", no preconditioner"
        verb, state.diagnosis = "diverges" if state.diagnosis == "diverged" else "oscillates", None
        state.restart = (
            f"Epoch {epoch}: the run {verb} at step {step:g}. It goes back to its best point, "
            f"with step {state.step:g}{changes}."
        )
        if self._context.problem.links.compressor and state.retreats == 1:
            state.restart += " If that recurs, --compress may be too coarse; int16 is the finest."
        return policy

    def restart(self, k: int) -> None:
        """At the best point. Where g is exact there, w starts as its limit."""
        context, problem = self._context, self._context.problem
        is_exact = problem.method.tracking and problem.method.exact and problem.backend.is_fixed
        is_wanted = is_exact or context.spec.is_preconditioned
        w = context.network.measure([context.best]).tracked if is_wanted else None
        context.network.tell(Call(Block.start, context.best, k, w))
        context.state.restart = None

    def _plain(self) -> StepPolicy:
        context, problem = self._context, self._context.problem
        at, policy = context.network.measure([context.best]), PlainSteps(context)
        context.network.tell(UsePreconditioner(LowRank.identity(len(at.z)), problem.mu))
        context.rebatch(problem.batches)
        context.state.retreats, context.state.best_objective = 0, at.objective
        policy.begin(at)
        return policy
