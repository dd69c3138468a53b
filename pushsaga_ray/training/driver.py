"""The driver: epochs of rounds, a row of metrics for each, checkpoints and recovery."""

import math
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import NamedTuple, cast

from pushsaga_ray.arrays import Array, Json
from pushsaga_ray.control.controller import Controller
from pushsaga_ray.errors import InputError, PushSagaError, RunError
from pushsaga_ray.metrics import Figures, Row, Status
from pushsaga_ray.node.held_out import held_out_figures
from pushsaga_ray.node.job import Job
from pushsaga_ray.node.network import Measurement, Network, Tally, norm
from pushsaga_ray.node.problem import Problem
from pushsaga_ray.node.queries import Call
from pushsaga_ray.node.workers import ActorLost
from pushsaga_ray.progress import Reporter
from pushsaga_ray.training.interrupts import Interrupt
from pushsaga_ray.training.trace import Trace

_SECONDS_A_SLICE = 1.0
"""The driver gets control back about this often, to notice an interrupt."""


class Checkpoint(NamedTuple):
    """The driver's share of a checkpoint. The blocks save and load the nodes' state themselves."""

    meta: Json
    arrays: dict[str, Array]


@dataclass
class Progress:
    round: int = 0
    bytes_sent: int = 0
    seconds: float = 0.0
    optimum: float | None = None
    recoveries: int = 0
    gradient_evaluations: float = 0.0
    history: list[Row] = field(default_factory=list)
    node_seconds: list[float] = field(default_factory=list)
    node_bytes: list[int] = field(default_factory=list)
    """What each node has computed, and sent to its neighbours."""

    def add(self, tally: Tally) -> None:
        self.bytes_sent += int(tally.bytes_sent.sum())
        self.node_seconds = (tally.seconds + (self.node_seconds or 0)).tolist()
        self.node_bytes = (tally.bytes_sent + (self.node_bytes or 0)).tolist()

    @property
    def epoch(self) -> int:
        """That of the last row. Not every epoch need have one."""
        return self.history[-1]["epoch"]

    def has_passed_multiple(self, epochs: int) -> bool:
        """Whether the epochs since the row before the last include a multiple of `epochs`."""
        return len({row["epoch"] // epochs for row in self.history[-2:]}) > 1


class Driver:
    """`start`, and then `train_epoch` until there is a `status`.

    `load` takes it to the last checkpoint, if there is one: at the start, and after a loss.
    """

    controller: Controller
    trace: Trace

    def __init__(
        self,
        network: Network,
        reporter: Reporter,
        load: Callable[["Driver"], bool] = lambda driver: False,
        tests_each_row: bool = True,
    ) -> None:
        self._tests_each_row = tests_each_row
        self.network, self.reporter, self._load = network, reporter, load
        self.progress, self.interrupt = Progress(), Interrupt()
        self.must_pause: Callable[[], object] = lambda: False
        """Is asked about once a second. If it agrees, `train_epoch` returns at the next round."""
        self._losses, self._slice, self.is_stopped = 0, 1, False

    @property
    def problem(self) -> Problem:
        return self.network.problem

    @property
    def status(self) -> Status | None:
        if self.is_stopped:
            return "stopped"
        return self.controller.stopping.status(self.controller.policy, self.progress.history[-1])

    @property
    def share_done(self) -> float | None:
        """By epochs, or by the orders of magnitude that the error has fallen: whichever is more."""
        spec, tolerance = self.problem.control, self.controller.tolerance
        limits = (self.progress.epoch, spec.epochs), (self.progress.round, spec.rounds)
        shares = [done / limit for done, limit in limits if limit]
        first, last = (self.controller.stopping.error(self.progress.history[i]) for i in (0, -1))
        if 0 < tolerance < last < first:
            shares.append(math.log(first / last) / math.log(first / tolerance))
        return max(shares, default=None)

    def start(self, job: Job | None = None) -> None:
        """Launch the network; or switch it to another `job`, which keeps any running workers."""
        self.guarded(lambda: self._launch(job))

    def guarded(self, action: Callable[[], object]) -> bool:
        """Do something with the actors. If one is lost, recover instead and return False."""
        try:
            action()
        except ActorLost as loss:
            with self.interrupt.at_once():
                self._recover(loss)
            return False
        return True

    def train_epoch(self) -> None:
        """Run to the next row of metrics, or to the next consistent round after an interrupt."""
        progress, controller, began = self.progress, self.controller, time.perf_counter()
        if (reason := controller.state.restart) is not None:
            if reason:
                self.reporter.note(reason)
            controller.guard.restart(progress.round)
        policy = controller.policy
        due, row = policy.next_update(progress.epoch), policy.next_row(progress.epoch)
        epoch, end = controller.next_stop(progress.epoch)
        self.trace.require_room(max(end, controller.most_rounds))
        tally = self._advance(end)
        self.trace.fetch()
        progress.add(tally)
        progress.gradient_evaluations += self.problem.gradients_in(
            tally.estimates, controller.context.batches
        )
        refills = policy.refills and progress.round == end and epoch == due
        progress.gradient_evaluations += refills * int(self.problem.rows.sum())
        now = policy.measure(tally, refills) if progress.round == end else None
        progress.seconds += time.perf_counter() - began
        if now is not None:
            # What is decided must not depend on where --epochs happens to end a run.
            is_due = epoch == due or (epoch == row and controller.guard.has_diverged(now))
            controller.observe(epoch, end, now, is_due)
            self._record(epoch, now)

    def history(self) -> tuple[list[Row], float | None]:
        """The rows of metrics, and F*. If that was left for the end, they now get their gaps."""
        rows, optimum = list(self.progress.history), self.progress.optimum
        if self.status and (final := self.controller.policy.in_full(None)):
            rows[-1] = cast(Row, rows[-1] | self._figures(final))
            self._add_test(rows[-1], final)
        if optimum is None and self.problem.control.optimum == "after" and self.status:
            gap = self.controller.state.checked_gap
            optimum = self._optimum() if gap is None else rows[-1]["objective"] - gap
            rows = [row | {"gap": row["objective"] - optimum} for row in rows]
        return rows, optimum

    def checkpoint(self) -> Checkpoint:
        control, arrays = self.controller.saved()
        arrays |= {f"trace.{key}": array for key, array in self.trace.arrays().items()}
        meta = {"progress": asdict(self.progress), "control": control}
        return Checkpoint(meta | {"fingerprint": self.problem.fingerprint}, arrays)

    def require_same_problem(self, meta: Json) -> None:
        for what, digest in meta["fingerprint"].items():
            if digest != self.problem.fingerprint.get(what):
                raise InputError(
                    f"The {what} has changed since this run was saved, so it cannot go on. Put "
                    f"the original {what} back, or start a new run."
                )

    def restore(self, checkpoint: Checkpoint) -> None:
        """The nodes have their state back by now."""
        self.progress = Progress(**checkpoint.meta["progress"])
        self.controller.restore(checkpoint.meta["control"], checkpoint.arrays)
        traced = {name[6:]: v for name, v in checkpoint.arrays.items() if name[:6] == "trace."}
        self.trace = Trace(self.network, traced)

    def _launch(self, job: Job | None = None) -> None:
        earlier = self.progress
        if job is None:
            self.network.launch()
        else:
            self.network.switch(job)
        self.controller = Controller(self.network)
        if not self._load(self):
            self.begin(earlier.optimum)
        self.progress.recoveries = max(self.progress.recoveries, earlier.recoveries)

    def begin(self, optimum: float | None) -> None:
        """Take a launched network to round 0. `optimum` is F*, if that is known."""
        self.controller = Controller(self.network)
        self.reporter.status("Taking the first gradients")
        now = self.controller.policy.first_point()
        if not math.isfinite(now.objective + norm(now.gradient)):
            raise InputError(
                "The loss or its gradient is NaN or infinite before any training. Check the "
                "model, the loss and the scale of the data (see --preprocess)."
            )
        self.progress = Progress(optimum=optimum)
        self.controller.begin(now)
        if optimum is None and self.problem.control.optimum == "before":
            self.reporter.status("Solving for F*")
            self.progress.optimum = self._optimum()
        self.trace = Trace(self.network)
        self.trace.require_room(self.controller.most_rounds)
        self._record(0, now)
        self.network.tell(Call(setattr, "seconds", 0.0))  # which may include compiling

    def _optimum(self) -> float:
        """With many categories, the run's preconditioner spares the solver most of its passes."""
        known = self.controller.policy.curvature if self.problem.data.is_sparse else None
        return self.network.optimum(known.P.times if known else None).value

    def _recover(self, loss: ActorLost) -> None:
        limit = self.network.job.placement.max_recoveries
        while True:
            if self._losses >= limit:
                raise RunError(
                    f"Giving up: {loss}, and --max-recoveries {limit} is used up. Raise that or "
                    "--hang-timeout."
                ) from None
            self._losses += 1
            self.progress.recoveries += 1
            self.reporter.note(f"Recovering ({self._losses} of at most {limit}): {loss}.")
            try:
                self._launch()
            except ActorLost as again:
                loss = again
            except PushSagaError as error:
                failure = RunError(f"Giving up: {loss}, and the recovery failed. {error}")
                raise failure.without(error.lost_nodes) from None
            else:
                self.reporter.note(f"All nodes are back at round {self.progress.round}.")
                return

    def _advance(self, end: int) -> Tally:
        """Run up to round `end` or an interrupt, and give what the policy collects. That is asked
        for along with the last slice, which saves a round trip.
        """
        network, progress, answer = self.network, self.progress, None
        started = time.perf_counter()
        while progress.round < end and not self.interrupt.is_set():
            first, began = progress.round, time.perf_counter()
            rounds = min(self._slice, end - first)
            network.workers.advance(first, first + rounds, self.controller.schedule)
            if first + rounds < end:
                network.workers.settle()
            else:
                answer = self.controller.policy.collect()
            progress.round += rounds
            if progress.round < end and self.must_pause():
                break
            if time.perf_counter() - started > 2 * _SECONDS_A_SLICE:
                self.reporter.waiting(f"round {progress.round:,}; the next figures are at {end:,}")
            fitting = int(rounds * _SECONDS_A_SLICE / (time.perf_counter() - began))
            self._slice = max(min(fitting, 20 * self._slice), 1)
        return answer or self.controller.policy.collect()

    def _record(self, epoch: int, now: Measurement) -> None:
        progress = self.progress
        spent = progress.seconds, progress.bytes_sent, round(progress.gradient_evaluations)
        costs = dict(zip(("seconds", "bytes_sent", "gradient_evaluations"), spent, strict=True))
        place = {"epoch": epoch, "round": progress.round}
        progress.history.append(cast(Row, {**place, **self._figures(now), **costs}))
        self.controller.review(progress.history, now)
        self._add_test(progress.history[-1], now)
        seconds, sent = self.controller.context.probe.take_cost()
        progress.seconds += seconds
        progress.bytes_sent += sent
        progress.history[-1].update(
            {"seconds": progress.seconds, "bytes_sent": progress.bytes_sent}
        )

    def _figures(self, now: Measurement) -> Figures:
        optimum = self.progress.optimum
        return {
            "objective": now.objective,
            "gap": None if optimum is None else now.objective - optimum,
            "gradient_norm": norm(now.gradient),
            "consensus_error": now.consensus_error,
            "test_accuracy": None,
        }

    def _add_test(self, row: Row, now: Measurement) -> None:
        """Under --min-cell, the counts behind the AUC leave a site only once, at the end."""
        problem = self.problem
        if not (problem.data.test_rows and self._tests_each_row):
            return
        z = now.z if len(now.z) else None
        found, _ = held_out_figures(self.network, z, with_auc=not problem.min_cell)
        known = {name: value for name, value in found.items() if not math.isnan(value)}
        row["test_accuracy"], row["test_loss"] = known.get("test_accuracy"), known.get("test_loss")
        if len(problem.data.encoder.schema.classes or ()) == 2:
            row["test_auc"] = known.get("test_auc")
