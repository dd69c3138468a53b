"""report.html for one run, or for several side by side."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Protocol, cast

import numpy as np

from pushsaga_ray.errors import InputError, RunError, flag, size_text
from pushsaga_ray.features import Feature
from pushsaga_ray.graphs.graph import Graph
from pushsaga_ray.graphs.spectrum import graph_constants, graph_facts
from pushsaga_ray.methods.catalog import METHODS
from pushsaga_ray.reports import plots, study
from pushsaga_ray.reports.model_report import model_sections
from pushsaga_ray.reports.page import Section, page
from pushsaga_ray.storage.folder import Folder
from pushsaga_ray.storage.record import Record, verdict

_PLAIN_LINKS = {"compress": "none", "link_use": 1, "link_loss": 0, "link_burst": None}
_PLAIN_LINKS |= {"link_delay": 0, "node_use": 1, "local_steps": 1}


class Finished(Protocol):
    """A `Result`."""

    @property
    def record(self) -> Record: ...

    @property
    def out(self) -> str | None: ...


Run = str | os.PathLike[str] | Finished


def report(
    *folders: Run | Sequence[Run] | Mapping[str, Run], out: str | os.PathLike[str] = "report.html"
) -> str:
    """Write one page that compares runs: results or folders, as they are or in a list. A dict
    gives them names. `out` is the page's file, or a folder for it.

    >>> a, b = (ps.run(algorithm=m, epochs=1, actors="none", quiet=True) for m in ("gp", "sgp"))
    >>> Path(ps.report([a, b], out="both.html")).name
    'both.html'
    """
    given = [pair for group in folders for pair in _named(group)]
    if not given:
        raise InputError("Name at least one run folder.")
    records = [_record_of(run) for _, run in given]
    names = [name or _label(run, short=True) for name, run in given]
    if len(set(names)) < len(names):
        names = [name or _label(run, short=False) for name, run in given]
    runs: dict[str, Record] = {}
    for number, (name, record) in enumerate(zip(names, records, strict=True), 1):
        name = name if name and names.count(name) == 1 else f"{name or 'run'} {number}"
        runs[f"{name} ({plots.name_of(record)})"] = record
    folder, name = os.path.split(out) if str(out).endswith(".html") else (out, "report.html")
    Folder(folder or ".").write(name, runs_page(runs))
    return os.path.join(folder, name)


def _named(group: Run | Sequence[Run] | Mapping[str, Run]) -> list[tuple[str, Run]]:
    if isinstance(group, Mapping):
        return [(str(name), run) for name, run in group.items()]
    is_several = isinstance(group, Sequence) and not isinstance(group, str)
    return [("", run) for run in cast(Sequence[Run], group if is_several else [group])]


def _record_of(run: Run) -> Record:
    if isinstance(run, str | os.PathLike):
        return Record.load(Folder(run))
    if not isinstance(getattr(run, "record", None), Record):
        raise InputError(f"A report is of results or of run folders; got {type(run).__name__}.")
    return run.record


def _label(run: Run, short: bool) -> str:
    place = run if isinstance(run, str | os.PathLike) else run.out
    if place is None:
        return ""
    return Path(Folder(place).path).name if short else str(Folder(place))


def runs_page(runs: Mapping[str, Record]) -> str:
    good = "converged", "finished", "stopped"
    verdicts = [
        (run.summary["status"] in good, f"{name}: {verdict(run.summary)}")
        for name, run in runs.items()
    ]
    sections = model_sections(*runs.values()) if len(runs) == 1 else []
    title = f"{len(runs)} runs compared" if len(runs) > 1 else f"A run of {next(iter(runs))}"
    views, ending = _views(runs), []
    if len(runs) == 1 and study.is_study(*runs.values()):
        (run,), ending, views = runs.values(), [verdicts[0][1]], views[:1]
        title, verdicts = (
            study.title_of(run),
            [v for v in verdicts if run.summary["status"] != "converged"],
        )
        sections = [study.rows_section(run), *sections, study.methods_section(run)]
    convergence = Section("Convergence", plots.picture(plots.figure(runs, views)), text=ending)
    sections += [convergence] * (not ending)
    if any(_links_of(run) for run in runs.values()):
        sections.append(links_section(runs))
    sections += work_sections(*runs.values()) if len(runs) == 1 else []
    shown = {note for section in sections for note in section.cautions}
    if notes := [
        f"{name}: " * (len(runs) > 1) + note
        for name, run in runs.items()
        for note in run.summary["notes"]
        if note not in shown
    ]:
        sections.append(Section("Notes", text=notes))
    graphs: dict[bytes, list[str]] = {}
    for name, run in runs.items():
        graphs.setdefault(run.graph.sources.tobytes() + run.graph.phases.tobytes(), []).append(name)
    for names in graphs.values():
        heading = "The graph" + (f" of {', '.join(names)}" if len(graphs) > 1 else "")
        sections.append(graph_section(heading, runs[names[0]].graph))
    sections.append(settings_section({name: _settings_of(run) for name, run in runs.items()}))
    return page(title, verdicts, sections + [convergence] * bool(ending))


def _views(runs: Mapping[str, Record]) -> list[tuple[str, str]]:
    """What the runs stopped on comes first. Any other quantity is shown only if it moves."""
    metric = plots.main_metric(runs)
    views = [(x, metric) for x in ("epoch", "bytes_sent", "seconds")]
    if not any(run.summary["bytes_sent"] for run in runs.values()):
        del views[1]
    others = ["consensus_error", *["gradient_norm"] * (metric == "objective")]
    others += ["test_accuracy", "test_loss"]
    return views + [("epoch", y) for y in others if any(_moves(run, y) for run in runs.values())]


def _moves(run: Record, name: str) -> bool:
    """Whether a curve is more than a first jump and then a flat line. Two points are all jump."""
    values = run.column(name)
    later = values[max(len(values) // 4, len(values) > 2) :]
    return len(set(later[np.isfinite(later)])) > 1


def links_section(runs: Mapping[str, Record]) -> Section:
    """The ratios are to a run on plain links, if there is one."""
    base = next((name for name, run in runs.items() if not _links_of(run)), None)

    def cost(run: Record, column: str, shown: Callable[[float], str] = "{:,}".format) -> str:
        value = run.metrics[-1].get(column) or 0
        usual = runs[base].metrics[-1].get(column) if base else None
        return shown(value) + (f" ({value / usual:.3g} times)" if usual else "")

    rows = [
        {
            "run": name,
            "links": _links_of(run) or "whole and reliable",
            "rounds": cost(run, "round"),
            "gradients": cost(run, "gradient_evaluations"),
            "sent": cost(run, "bytes_sent", size_text),
            "sent a round": size_text(run.summary["bytes_sent"] / max(run.summary["rounds"], 1)),
        }
        for name, run in runs.items()
    ]
    for row, run in zip(rows, runs.values(), strict=True):
        row["the nodes' distance from their mean"] = f"{run.metrics[-1]['consensus_error']:.3g}"
    hint = "For ratios, give `pushsaga report` a run without these options too."
    return Section("What the links cost", table=rows, text=[] if base else [hint])


def work_sections(run: Record) -> list[Section]:
    """Of a run on several actors."""
    sites = [site for site in run.summary.get("sites") or () if "host" in site]
    if not sites or run.summary["actors"] < 2:
        return []
    rows = [
        {"site": site["site"], "host": site["host"], "sent": size_text(site["bytes_sent"])}
        | {"computing, s": site["compute_seconds"], "waiting, s": site["wait_seconds"]}
        for site in sorted(sites, key=lambda site: -site["compute_seconds"])[:100]
    ]
    return [Section("Where the time went", table=rows, text=["The busiest node comes first."])]


def _links_of(run: Record) -> str:
    given = {key: run.config.get(key, plain) for key, plain in _PLAIN_LINKS.items()}
    return " ".join(f"{flag(key)} {v}" for key, v in given.items() if v != _PLAIN_LINKS[key])


def graph_section(title: str, graph: Graph) -> Section:
    image = plots.picture(plots.graph_figure(graph))
    try:
        facts = graph_facts(graph, graph_constants(graph))
    except RunError as error:
        return Section(title, image, text=[str(error)])
    return Section(title, image, [{"constant": k, "value": v} for k, v in facts.items()])


def _settings_of(run: Record) -> Mapping[str, object]:
    """Without those that say nothing of this run, as `update` of a method with its own round."""
    method = METHODS.get(str(run.config.get("algorithm")))
    has_order = method is not None and Feature.FIXED_ROUND in method.features
    idle = ["update"] * (not has_order) + ["partition"] * ("shards" in run.config)
    idle += ["hidden", "activation"] * (run.config.get("model") != "mlp")
    return {key: value for key, value in run.config.items() if key not in idle}


def settings_section(configs: Mapping[str, Mapping[str, object]]) -> Section:
    """Settings that differ between the runs come first."""
    keys = dict.fromkeys(key for config in configs.values() for key in config)
    rows = [
        {"setting": key} | {name: config.get(key) for name, config in configs.items()}
        for key in keys
        if any(config.get(key) not in (None, (), [], {}) for config in configs.values())
    ]
    return Section(
        "Settings", table=sorted(rows, key=lambda r: len(set(map(repr, r.values()))) < 3)
    )
