"""From a driver that has stopped to its result."""

import numpy as np

from pushsaga_ray.cluster.connection import address_of
from pushsaga_ray.config.settings import Settings
from pushsaga_ray.inference.assessment import Assessment
from pushsaga_ray.node.network import mean_of
from pushsaga_ray.results.model import Model
from pushsaga_ray.results.result import Result
from pushsaga_ray.storage.folder import FORMAT_VERSION, Folder
from pushsaga_ray.storage.record import Record
from pushsaga_ray.training.driver import Driver


def result_of(driver: Driver, settings: Settings, folder: Folder | None = None) -> Result:
    network, problem, progress = driver.network, driver.problem, driver.progress
    status, diagnosis = driver.status or "interrupted", driver.controller.state.diagnosis
    history, optimum = driver.history()
    driver.reporter.phase("assessing")
    last, placement = history[-1], network.placement
    is_short = diagnosis not in ("float floor", "no optimum")
    figures = "gap", "gradient_norm", "consensus_error", "test_accuracy", "gap_bound"
    summary = {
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
        "message": _message(driver, folder),
    }
    nodes = network.iterates().points
    with np.errstate(all="ignore"):
        stored = problem.backend.stored(network)
        model = Model(mean_of(nodes), np.array(nodes), problem.data.encoder, settings, stored)
    found = Assessment(network, model.z, status, diagnosis == "no optimum")
    summary |= found.figures | {"notes": driver.reporter.notes + found.run_notes}
    record = Record(settings.stored(), summary, [*map(dict, history)], problem.graph, found.rows)
    return Result(record, model, None if folder is None else folder.location, driver.trace.arrays())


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
