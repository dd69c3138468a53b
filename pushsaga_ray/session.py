"""A run from its start to its result, with the run folder kept up to date on the way."""

import contextlib
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from pushsaga_ray.bulletins import Bulletins
from pushsaga_ray.cluster.connection import address_of
from pushsaga_ray.config.inputs import Inputs
from pushsaga_ray.control.advice import graph_note, traffic_note
from pushsaga_ray.errors import Interrupted, PushSagaError, RunError, counted
from pushsaga_ray.features import Feature
from pushsaga_ray.inference.cross_validation import WITHOUT_INIT, along_path, summarized
from pushsaga_ray.node import memory
from pushsaga_ray.node.network import Network
from pushsaga_ray.node.workers import Move
from pushsaga_ray.outputs import RUN_FILES
from pushsaga_ray.progress import Reporter
from pushsaga_ray.reports import painter
from pushsaga_ray.results.result import Result
from pushsaga_ray.results.summary import result_of, save_latest
from pushsaga_ray.storage.checkpoints import Checkpoints
from pushsaga_ray.storage.folder import Folder
from pushsaga_ray.storage.lock import LockLost
from pushsaga_ray.storage.model_file import LATEST
from pushsaga_ray.storage.record import as_csv, event_files, write_config
from pushsaga_ray.training.driver import Driver
from pushsaga_ray.training.interrupts import deferred_interrupts

_LEAST_SECONDS_APART = 10.0
_WORK_TO_CHECKPOINT = 40
"""By default, training lasts this many times as long as the checkpoint that follows it."""
_BYTES_A_SECOND = 200e6
"""The speed of writing that is assumed until a checkpoint has been timed."""


class Session:
    def __init__(
        self,
        inputs: Inputs,
        network: Network,
        reporter: Reporter,
        folder: Folder | None,
        resume: bool = False,
    ) -> None:
        self._folder, self._reporter, self._is_ours = folder, reporter, resume
        self._checkpoints = None if folder is None else Checkpoints(folder)
        self.driver = Driver(network, reporter, self._load)
        self._inputs, self._folds = inputs, inputs.fold_of_each_row()
        self._move: Move | None = None
        self._spare: Checkpoints | None = None
        self._scratch = contextlib.ExitStack()
        self.driver.must_pause = partial(self._look_out, False)

    def run(self) -> Result:
        driver = self.driver
        with self._scratch as deferring, self._naming_resume():
            with contextlib.closing(driver.network):
                driver.start()
                self._settings = self._inputs.settled(driver.problem)
                self._introduce()
                self._bulletins = Bulletins(driver, self._settings)
                driver.interrupt = deferring.enter_context(deferred_interrupts())
                self._open_folder()
                try:
                    while not driver.guarded(self._train):
                        pass
                except PushSagaError:
                    with contextlib.suppress(PushSagaError):
                        self._save_metrics()
                    raise
                failure = self._cross_validate()
                painter.begin(self._result.record)
            self._result.summary["seconds"] = self._reporter.phase("saving")
            if self._folder is not None:
                self._reporter.status("Saving")
                self._result.save(self._folder)
                self._result.summary["seconds"] = self._reporter.phase("saving")
                self._result.record.save_summary(self._folder)
                self._folder.remove([LATEST])
        if failure is not None:
            raise failure
        if self._result.status == "interrupted":
            raise Interrupted(self._result)
        return self._result

    @contextlib.contextmanager
    def _naming_resume(self) -> Iterator[None]:
        """Whatever cuts short a run that has a folder says how to go on."""
        try:
            yield
        except (RunError, KeyboardInterrupt) as error:
            if self._folder is not None and self._is_ours and not isinstance(error, LockLost):
                hint = self._folder.resume_hint(address_of(self.driver.network.job.placement))
                if isinstance(error, KeyboardInterrupt):
                    self._reporter.say(hint)
                else:
                    error.args = (f"{error}\n{hint}",)
            raise

    def _train(self) -> None:
        driver = self.driver
        self._report()
        while driver.status is None and not driver.interrupt.is_set():
            driver.train_epoch()
            self._report()
            self._bulletins.update()
            if driver.status is None and not driver.interrupt.is_set():
                self._checkpoint_or_move()
            if time.monotonic() - self._metrics_saved > _LEAST_SECONDS_APART:
                self._save_metrics()
        if driver.status != "diverged":
            self._checkpoint()
        self._result = result_of(driver, self._settings, self._folder)

    def _cross_validate(self) -> BaseException | None:
        """Gives what cut it short, to be raised once the model is saved."""
        inputs, result = self._inputs, self._result
        if not inputs.settings.folds or result.status in ("diverged", "interrupted"):
            return None
        self._reporter.phase("validating")
        try:
            with self.driver.interrupt.at_once():
                path = [inputs.for_folds(inputs.settings)]
                (found,) = along_path(self.driver.network, path, inputs.folds, self._reporter)
        except (PushSagaError, KeyboardInterrupt) as error:
            return error
        about = {"folds": inputs.settings.folds, "by_fold": found}
        result.summary["validation"] = summarized(found) | about
        self._result = replace(result, folds=self._folds)
        return None

    def _report(self) -> None:
        driver = self.driver
        self._reporter.epoch(driver.progress.history, driver.share_done)
        try:
            if self._reporter.observe(driver.progress.history) and driver.status is None:
                driver.is_stopped = True
        except Exception:  # in the user's callback, which must not cost the training so far
            if driver.status != "diverged":
                self._checkpoint()
            raise

    def _introduce(self) -> None:
        problem, placement = self.driver.problem, self.driver.network.placement
        settings, graph, classes = (
            self._settings,
            problem.graph,
            problem.data.encoder.schema.classes,
        )
        slow = graph_note(problem, self.driver.controller.policy.graph_rounds)
        for note in filter(None, [*problem.data.notes, *problem.notes, placement.note, slow]):
            self._reporter.note(note)
        epoch, k = self.driver.progress.epoch, self.driver.progress.round
        if k and settings.rounds is not None and k >= settings.rounds:
            self._reporter.say(f"The run is at round {k}. To go on, give a larger --rounds.")
        if epoch and settings.epochs is not None and epoch >= settings.epochs:
            self._reporter.say(f"The run is at epoch {epoch}. To go on, give a larger --epochs.")
        self._reporter.say(
            "Preconditioned " * settings.is_preconditioned
            + settings.method.title
            + f" ({settings.update})" * (Feature.FIXED_ROUND in problem.method.features)
            + f" on {problem.rows.sum():,} {'rows' if settings.costs is None else 'terms'}, "
            + (f"{len(classes)} classes, " if classes else "")
            + f"{problem.model.size:,} parameters; "
            + f"{counted(graph.nodes, 'node')} and {counted(graph.edges, 'link')}"
            + f"{'' if graph.is_balanced else ' (not balanced)'}, {placement}."
        )
        if problem.is_warm and not k and self.driver.controller.context.is_start_taken:
            self._reporter.say("It starts from the earlier model.")
        if note := traffic_note(problem, self.driver.controller.most_rounds - k):
            self._reporter.say(note)
        if Feature.TREES in problem.method.features:
            root, depth = problem.links.trees.root, problem.links.trees.depth
            self._reporter.say(f"The root is {graph.names[root]}, and the trees' depth is {depth}.")
        if settings.folds and settings.init is not None:
            self._reporter.note(WITHOUT_INIT)

    def _open_folder(self) -> None:
        """Only now, with all input found good, is an earlier run in the folder replaced."""
        needed = memory.need(self.driver.problem)
        self._cost = (needed.table + needed.state / 2) / _BYTES_A_SECOND
        self._checkpointed = self._metrics_saved = time.monotonic()
        if self._folder is not None:
            self._folder.remove(
                ["summary.json", "coefficients.csv"] if self._is_ours else RUN_FILES
            )
            if self._settings.overwrite:
                self._folder.remove(event_files(self._folder))
            write_config(self._folder, self._settings.stored())
            self._is_ours = self._reporter.has_folder = True
            if self.driver.progress.round and self.driver.status is None:
                save_latest(self.driver, self._folder)

    def _load(self, driver: Driver) -> bool:
        if self._spare is not None:
            return self._spare.restore(driver)
        if self._checkpoints is None or not self._is_ours:
            return False
        if not (is_found := self._checkpoints.restore(driver)):
            self._reporter.note("There is no checkpoint yet, so the run starts from round 0.")
        return is_found

    def _look_out(self, may_spread: bool) -> Move | None:
        self._move = self._move or self.driver.network.reason_to_move(may_spread)
        return self._move

    def _checkpoint_or_move(self) -> None:
        """A run that keeps no checkpoints saves into a temporary folder when it has to move."""
        driver, is_kept = (
            self.driver,
            self._folder is not None and self._settings.checkpoint_every != 0,
        )
        is_due = is_kept and self._is_checkpoint_due()
        move = self._look_out(is_due)
        if is_kept and (is_due or move):
            self._checkpoint()
        elif move:
            scratch = self._scratch.enter_context(tempfile.TemporaryDirectory())
            self._spare = Checkpoints(Folder(scratch))
            self._spare.save(driver)
        if move is None:
            return
        self._move, k = None, driver.progress.round
        if not move.has_room:
            self._reporter.note(f"{move.reason}. The run has saved round {k}, but cannot leave.")
            return
        self._reporter.note(f"{move.reason}. The run has saved round {k}, and moves its nodes.")
        with driver.interrupt.at_once():
            driver.start()

    def _is_checkpoint_due(self) -> bool:
        if every := self._settings.checkpoint_every:
            return self.driver.progress.has_passed_multiple(every)
        pause = max(_LEAST_SECONDS_APART, _WORK_TO_CHECKPOINT * self._cost)
        return time.monotonic() - self._checkpointed > pause

    def _checkpoint(self) -> None:
        if self._checkpoints is None or self._settings.checkpoint_every == 0:
            return
        began = time.monotonic()
        self._checkpoints.save(self.driver)
        if self._folder is not None and self.driver.status is None:
            save_latest(self.driver, self._folder)
        self._save_metrics()
        self._checkpointed = time.monotonic()
        self._cost = self._checkpointed - began

    def _save_metrics(self) -> None:
        self._metrics_saved = time.monotonic()
        if self._folder is not None:
            self._folder.write("metrics.csv", as_csv(self.driver.progress.history))
