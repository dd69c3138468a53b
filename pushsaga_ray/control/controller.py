"""What the driver decides between rounds, by a step policy, a guard and a stopping rule."""

from dataclasses import asdict

from pushsaga_ray.arrays import Array, Json
from pushsaga_ray.control.advice import advice
from pushsaga_ray.control.guard import Guard
from pushsaga_ray.control.plain import PlainSteps
from pushsaga_ray.control.policy import StepPolicy
from pushsaga_ray.control.preconditioned import PreconditionedSteps
from pushsaga_ray.control.state import Context, ControlState
from pushsaga_ray.control.stopping import StoppingRule
from pushsaga_ray.control.tree.policy import RootSteps
from pushsaga_ray.methods.schedule import Schedule
from pushsaga_ray.metrics import Row
from pushsaga_ray.node.network import Measurement, Network

POLICIES: dict[str, type[StepPolicy]] = {
    "plain": PlainSteps,
    "preconditioned": PreconditionedSteps,
    "tree": RootSteps,
}


class Controller:
    def __init__(self, network: Network) -> None:
        context = self.context = Context(network)
        self.policy = POLICIES[context.spec.policy](context)
        self.guard, self.stopping = Guard(context), StoppingRule(context)

    @property
    def state(self) -> ControlState:
        return self.context.state

    @property
    def tolerance(self) -> float:
        return self.stopping.tolerance(self.policy)

    @property
    def advice(self) -> str:
        return advice(self.context, self.policy.graph_rounds)

    @property
    def schedule(self) -> Schedule:
        """`auto` decays like 2 / μk, the rate at which noise and bias vanish together."""
        context, spec, step = self.context, self.context.spec, self.state.step
        decay, rounds = spec.decay, context.rounds_an_epoch
        if decay == "auto":
            decay = 2 / (step * context.problem.mu * rounds) if context.problem.is_convex else 5
        rate = 0.0 if isinstance(decay, str) else 1 / (decay * rounds)
        horizon = self.most_rounds * spec.is_cosine
        return Schedule(step, rate, context.rounds_in(spec.warmup), horizon)

    @property
    def most_rounds(self) -> int:
        """With the present batches; 0 if there is no limit."""
        spec = self.context.spec
        limits = spec.rounds, self.context.rounds_in(spec.epochs or 0)
        return min(filter(None, limits), default=0)

    def next_stop(self, epoch: int) -> tuple[int, int]:
        """The epochs and the rounds that are complete at the next row of metrics."""
        spec, state = self.context.spec, self.state
        last = min(self.policy.next_row(epoch), spec.epochs or self.policy.next_update(epoch))
        if spec.rounds is None or self.last_round(last) <= spec.rounds:
            return last, self.last_round(last)
        whole = int((spec.rounds - state.round) / self.context.rounds_an_epoch + 1e-6)
        return min(state.epoch + whole, last - 1), spec.rounds

    def last_round(self, epoch: int) -> int:
        return self.state.round + self.context.rounds_in(epoch - self.state.epoch)

    def begin(self, start: Measurement) -> None:
        """A rise is judged against the usual start, where a given one is better."""
        context, first = self.context, start.objective
        if context.problem.start is not None and context.problem.is_convex and len(start.z):
            first = max(first, context.measure_start(context.usual_start()).objective)
        self.context.state = ControlState(first, start.objective)
        self.context.best = start.z
        self.policy.begin(start)

    def observe(self, epoch: int, k: int, now: Measurement, is_due: bool) -> None:
        """Take in the point after round k. What is not due changes nothing, unless it diverged."""
        if is_due:
            self.state.diagnosis = self.policy.update(epoch, k, now)
            self.policy = self.guard.respond(self.policy, epoch, k)
        elif self.guard.has_diverged(now):
            self.state.diagnosis = "diverged"

    def review(self, history: list[Row], now: Measurement) -> None:
        """Complete the last row, and judge it."""
        if self.context.spec.policy != "plain":
            history[-1]["gap_bound"] = self.policy.gap_bound(now, self.tolerance)
        if self.context.problem.is_convex:
            self.stopping.review(self.policy, history, now)

    def saved(self) -> tuple[Json, dict[str, Array]]:
        values, arrays = self.policy.saved()
        name = next(name for name, kind in POLICIES.items() if type(self.policy) is kind)
        meta = {"state": asdict(self.state), "policy": name, "policy_state": values}
        return meta, arrays | {"best": self.context.best}

    def restore(self, meta: Json, arrays: dict[str, Array]) -> None:
        self.context.state, self.context.best = ControlState(**meta["state"]), arrays["best"]
        self.policy = POLICIES[meta["policy"]](self.context)
        self.policy.restore(meta["policy_state"], arrays)
