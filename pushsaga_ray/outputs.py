"""The names of what runs and sweeps save, so that none of it is ever taken for rows."""

import os
import posixpath
from collections.abc import Callable
from pathlib import Path

RUN_FILES = (
    *("config.toml", "metrics.csv", "summary.json", "model.npz", "state_dict.pt", "graph.npz"),
    *("checkpoint", "report.html", "convergence.png", "coefficients.csv", "trace.npz"),
    *("latest.npz", "covariance.npy"),
)
LOCK, EVENTS, SWEEP_STATE, HISTORIES = ".lock", "tensorboard", "sweep.json", "sweep-trials"
SWEEP_FILES = (
    *(SWEEP_STATE, "sweep.csv", "trials.csv", "sweep.png", *RUN_FILES),
    *("comparison.png", "comparison.pdf", "comparison.csv"),
)
_SAVED_BESIDE = {
    ("config.toml", "checkpoint"): {*RUN_FILES, EVENTS},
    ("config.toml", "model.npz"): {*RUN_FILES, EVENTS},
    (SWEEP_STATE,): {*SWEEP_FILES, HISTORIES},
}
"""The files by which the folder of a run or a sweep is known, and all that it may hold."""


def is_output(path: str, exists: Callable[[str], bool] = os.path.exists) -> bool:
    """Whether a run or a sweep has saved this, or the folder that it is in."""
    return any(
        name in saved and all(exists(posixpath.join(folder, mark)) for mark in marks)
        for folder, name in map(posixpath.split, (path, posixpath.dirname(path)))
        for marks, saved in _SAVED_BESIDE.items()
    )


def holds_only_outputs(path: Path) -> bool:
    """Of a local file or folder. A run that is starting has only its lock."""
    try:
        inside = list(path.iterdir())
    except OSError:  # It is a file, or else its reader says what is wrong.
        return path.name == LOCK or is_output(path.as_posix())
    return bool(inside) and all(map(holds_only_outputs, inside))
