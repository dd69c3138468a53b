"""From a driver that has stopped to its result."""

import numpy as np

from pushsaga_ray.arrays import Json
from pushsaga_ray.cluster.connection import address_of
from pushsaga_ray.config.settings import Settings
from pushsaga_ray.errors import counted
from pushsaga_ray.inference.assessment import Assessment
from pushsaga_ray.metrics import Row, Status
from pushsaga_ray.node.network import mean_of
from pushsaga_ray.results.model import Model
from pushsaga_ray.results.result import Result
from pushsaga_ray.storage.folder import FORMAT_VERSION, Folder
from pushsaga_ray.storage.model_file import LATEST, StoredModel
from pushsaga_ray.storage.record import Record, as_csv, write_graph
from pushsaga_ray.training.driver import Driver
from pushsaga_ray.training.stragglers import workloads


def result_of(driver: Driver, settings: Settings, folder: Folder | None = None) -> Result:
    network, problem = driver.network, driver.problem
    history, optimum = driver.history()
    driver.reporter.phase("assessing")
    summary = _summary(driver, driver.status or "interrupted", history[-1], optimum)
    summary["message"] = _message(driver, folder)
    nodes = network.iterates().points
    with np.errstate(all="ignore"):
        stored = problem.backend.stored(network)
        model = Model(mean_of(nodes), np.array(nodes), problem.data.encoder, settings, stored)
    lacks_optimum = driver.controller.state.diagnosis == "no optimum"
    found = Assessment(network, model.z, summary["status"], lacks_optimum)
    summary |= found.figures | {"notes": driver.reporter.notes + found.run_notes}
    for site, work in zip(summary["sites"], workloads(driver), strict=True):
        site |= work
    record = Record(
        settings.stored(),
        summary,
        [*map(dict, history)],
        problem.graph,
        found.rows,
        found.covariance,
    )
    return Result(record, model, None if folder is None else folder.location, driver.trace.arrays())


def save_latest(driver: Driver, folder: Folder) -> None:
    """Beside a checkpoint and config.toml: all else that `load` needs."""
    network, progress, row = driver.network, driver.progress, driver.progress.history[-1]
    summary = _summary(driver, driver.status or "unfinished", row, progress.optimum)
    summary |= {"test_loss": row.get("test_loss"), "test_auc": row.get("test_auc")}
    summary |= {"notes": driver.reporter.notes, "message": ""}
    if driver.status is None:
        summary["message"] = (
            f"The run has not ended. This is its model at the last checkpoint, after "
            f"{counted(progress.round, 'round')}."
        )
    z, stored = network.mean(), driver.problem.backend.stored(network)
    folder.write("metrics.csv", as_csv(progress.history))
    if not folder.has("graph.npz"):
        write_graph(folder, driver.problem.graph)
    with folder.writing(LATEST) as file:
        StoredModel(z, z[None], driver.problem.data.encoder, stored).write(file, summary)


def _summary(driver: Driver, status: Status, last: Row, optimum: float | None) -> Json:
    problem, progress, placement = driver.problem, driver.progress, driver.network.placement
    is_short = driver.controller.state.diagnosis not in ("float floor", "no optimum")
    figures = "gap", "gradient_norm", "consensus_error", "test_accuracy", "gap_bound"
    return {
        "format_version": FORMAT_VERSION,
        "status": status,
        "gave_up": status == "stalled" and problem.control.is_open and is_short,
        "method": problem.method.label,
        "epochs": progress.epoch,
        "rounds": progress.round,
        "step_size": driver.controller.state.step,
        **driver.controller.policy.summary(),
        "objective": last["objective"],
        "optimum": optimum,
        **{name: last.get(name) for name in figures},
        "train_seconds": progress.seconds,
        "bytes_sent": progress.bytes_sent,
        "actors": len(placement.specs) if placement.transport else 0,
        "transport": placement.transport,
        "threads": placement.threads,
        "recoveries": progress.recoveries,
    }


def _message(driver: Driver, folder: Folder | None) -> str:
    status, history = driver.status, driver.progress.history
    if status is None and folder is not None:
        return folder.resume_hint(address_of(driver.network.job.placement))
    if status == "finished" and driver.controller.tolerance:
        limit = "--epochs" if driver.problem.control.rounds is None else "--rounds"
        return f"The tolerance has not been reached. Resume with more {limit}."
    if status == "finished" and history[-1]["objective"] > history[0]["objective"]:
        advice = "The objective has ended above its start. Try a shorter --step-size."
        return advice + driver.problem.backend.caution
    return "" if status == "converged" else driver.controller.advice
