"""The table of experiments, and the command that runs them."""

import os
from dataclasses import dataclass

from pushsaga_ray.errors import InputError, unknown
from pushsaga_ray.paper import convergence, independence, links, neural, speedup, unreliable
from pushsaga_ray.paper.cases import records_of
from pushsaga_ray.paper.experiment import Claim, Runs, Scale
from pushsaga_ray.progress import lines_for
from pushsaga_ray.reports.page import Section, page
from pushsaga_ray.storage.folder import Folder
from pushsaga_ray.storage.lock import locked
from pushsaga_ray.storage.record import as_csv

EXPERIMENTS = {
    "exponential": convergence.EXPONENTIAL,
    "geometric": convergence.GEOMETRIC,
    "speedup": speedup.SPEEDUP,
    "independence": independence.INDEPENDENCE,
    "neural": neural.NEURAL,
    "unreliable": unreliable.UNRELIABLE,
    "links": links.LINKS,
}
_QUICK = "This is the quick version: digits, small graphs and steps to suit. It tests no claim."


@dataclass(repr=False)
class Reproduction:
    runs: dict[str, Runs]
    claims: dict[str, list[Claim]]
    out: str
    quick: bool

    def __repr__(self) -> str:
        lines = []
        for name, claims in self.claims.items():
            lines.append(EXPERIMENTS[name].title)
            for claim, measured, holds in claims:
                lines.append(f"  {'holds' if holds else 'DOES NOT HOLD'}: {claim}\n    {measured}")
        return "\n".join([*[_QUICK] * self.quick, *lines, f"Saved in {self.out}"])


def reproduce(
    name: str = "all",
    *,
    quick: bool = False,
    mnist: str | os.PathLike[str] = "mnist",
    cifar10: str | os.PathLike[str] | None = "cifar10",
    epochs: int | None = None,
    cifar10_epochs: int | None = None,
    out: str | os.PathLike[str] | None = None,
    address: str | None = None,
    quiet: bool = False,
) -> Reproduction:
    """Run an experiment, or all. Cases that `out` holds already are not run again.

    >>> list(ps.reproduce("exponential", quick=True, quiet=True).claims)
    ['exponential']
    """
    if name not in (*EXPERIMENTS, "all"):
        raise unknown("experiment", name, [*EXPERIMENTS, "all"])
    if any(count is not None and count < 1 for count in (epochs, cifar10_epochs)):
        raise InputError("--epochs must be at least 1.")
    cifar10 = None if cifar10 is None or cifar10 == "none" else _source(cifar10)
    scale = Scale(quick, _source(mnist), cifar10, epochs, cifar10_epochs)
    cases = {n: e.cases(scale) for n, e in EXPERIMENTS.items() if name in (n, "all")}
    folder = Folder(out or ("runs/paper-quick" if quick else "runs/paper"))
    with locked(folder):
        options = [case.options for listed in cases.values() for case in listed]
        records = iter(records_of(options, folder.below("cases"), address, lines_for(quiet)))
        runs: dict[str, Runs] = {experiment: {} for experiment in cases}
        for experiment, listed in cases.items():
            for case in listed:
                runs[experiment].setdefault(case.panel, {})[case.label] = next(records)
        claims = {n: EXPERIMENTS[n].claims(runs[n]) for n in runs}
        result = Reproduction(runs, claims, str(folder), quick)
        _save(result, folder)
    return result


def _source(path: str | os.PathLike[str]) -> str:
    return os.path.abspath(path) if os.path.exists(path) else os.fspath(path)


def _save(result: Reproduction, folder: Folder) -> None:
    from pushsaga_ray.reports import plots

    sections, verdicts = [], [(False, _QUICK)] * result.quick
    for name, runs in result.runs.items():
        experiment, claims = EXPERIMENTS[name], [claim._asdict() for claim in result.claims[name]]
        rows = [
            {"panel": panel, "run": label} | row
            for panel, records in runs.items()
            for label, record in records.items()
            for row in record.metrics
        ]
        image = plots.png(experiment.figure(runs))
        folder.write(f"{name}.csv", as_csv(rows))
        folder.write(f"{name}-claims.csv", as_csv(claims))
        folder.write(f"{name}.png", image)
        held = sum(claim["holds"] for claim in claims)
        verdicts.append(
            (held == len(claims), f"{experiment.title}: {held} of {len(claims)} claims hold.")
        )
        sections.append(Section(experiment.title, image, claims, [experiment.method]))
    folder.write("report.html", page("Push-SAGA: the paper's experiments", verdicts, sections))
