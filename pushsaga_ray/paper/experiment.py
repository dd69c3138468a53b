"""What an experiment is: cases for `run`, claims computed from their records, and a figure."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pushsaga_ray.storage.record import Record
from pushsaga_ray.usercode import Keywords

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Runs = dict[str, dict[str, Record]]
"""The records by panel, and then by label."""


@dataclass(frozen=True)
class Scale:
    quick: bool = False
    mnist: str = "mnist"
    cifar10: str | None = "cifar10"
    epochs: int | None = None
    cifar10_epochs: int | None = None

    @property
    def images(self) -> dict[str, str]:
        """The data sets by title. A copy with "jpeg" in its name is lossy, and is titled so."""
        if self.quick:
            return {"digits": "digits"}
        if self.cifar10 is None:
            return {"MNIST": self.mnist}
        copy = " (JPEG copy)" if "jpeg" in self.cifar10.lower() else ""
        return {"MNIST": self.mnist, f"CIFAR-10{copy}": self.cifar10}

    @property
    def binary(self) -> dict[str, Keywords]:
        """The paper's logistic regressions, with μ = 1 / rows."""
        tasks: dict[str, Keywords] = {
            "digits": {"classes": (3, 8), "train_size": 320, "l2": 1 / 320},
            "MNIST": {"classes": (2, 6), "train_size": 12000},
            "CIFAR-10": {"classes": (0, 1)},
        }
        return {
            title: {"data": data, "preprocess": "unit-norm"} | tasks[title.split()[0]]
            for title, data in self.images.items()
        }

    @property
    def main(self) -> Keywords:
        return next(iter(self.binary.values()))


class Case(NamedTuple):
    panel: str
    label: str
    options: Keywords


class Claim(NamedTuple):
    claim: str
    measured: str
    holds: bool


class Experiment(NamedTuple):
    title: str
    method: str
    """The settings in words, with what departs from the paper."""
    cases: Callable[[Scale], list[Case]]
    claims: Callable[[Runs], list[Claim]]
    figure: Callable[[Runs], "Figure"]


def curves(
    views: Sequence[tuple[str, str | None]] = (("epoch", None),),
) -> Callable[[Runs], "Figure"]:
    """The figure with each of these views of each panel."""

    def figure(runs: Runs) -> "Figure":
        from pushsaga_ray.reports import plots

        drawing, axes = plots.panels(len(runs) * len(views))
        for ax, (panel, view) in zip(axes, ((p, v) for p in runs for v in views), strict=True):
            plots.draw(ax, runs[panel], *view)
            ax.set_title(panel)
        return drawing

    return figure


def epochs_to_tolerance(record: Record) -> float:
    """Infinity if it was not reached."""
    return record.summary["epochs"] if record.summary["status"] == "converged" else np.inf


def shown(epochs: float) -> str:
    return f"{epochs:g}" if np.isfinite(epochs) else "not reached"
