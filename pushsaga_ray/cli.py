"""The `pushsaga` command: parse, call the library, print.

The library is imported only once the arguments are good, so help and errors come at once.
"""

import gc
import io
import os
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any, NoReturn, TextIO

import pushsaga_ray as ps
from pushsaga_ray import remote
from pushsaga_ray.config.parsing import as_value
from pushsaga_ray.config.settings import Settings
from pushsaga_ray.errors import (
    InputError,
    Interrupted,
    PushSagaError,
    counted,
    naming_flags,
    printable,
)
from pushsaga_ray.garbage import collect_rarely
from pushsaga_ray.reports import painter
from pushsaga_ray.storage.folder import Folder, new_folder_name
from pushsaga_ray.usage import parse

_GRIDS = {"l2", "l1", "step_size", "batch_size", "algorithm", "nodes", "seed", "min_count"}
"""In a sweep, these flags take several values with commas between them."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Without `arguments` the command is the whole process, which no store may keep from ending."""
    if arguments is not None:
        return _main(arguments)
    collect_rarely()
    code = _main(None)
    if code and remote.is_waiting():
        sys.stdout.flush()
        os._exit(code)
    gc.freeze()  # which spares the exit a search through all that was imported
    return code


@naming_flags()
def _main(arguments: Sequence[str] | None) -> int:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        options = parse(arguments, _COMMANDS)
        return int(options.pop("command")(**options))
    except PushSagaError as error:
        _print(f"Error: {error}", file=sys.stderr)
        return error.exit_code
    except KeyboardInterrupt as interrupt:
        _print(interrupt.result if isinstance(interrupt, Interrupted) else "Interrupted.")
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0


def job(command: str) -> NoReturn:
    """A script in jobs/: the command, on the cluster that this host belongs to if there is one."""
    from pushsaga_ray.cluster.connection import use_running_cluster

    use_running_cluster()
    arguments = sys.argv[1:]
    sys.argv[1:] = command, *arguments[arguments[:1] == ["--"] :]
    sys.exit(main())


def _print(text: object, file: TextIO | None = None) -> None:
    print(printable(text), file=file)


def _run(config: str | None = None, **options: Any) -> int:
    """Train one model."""
    options["out"] = Settings.create(config, **options).out or new_folder_name("run")
    with painter.aside():
        return _ended(ps.run(config, **options))


def _resume(run: str, **options: Any) -> int:
    """Go on with a stored run."""
    with painter.aside():
        return _ended(ps.resume(run, **options))


def _status(run: str) -> int:
    """Say whether a run is alive, how far it is, and what it last said."""
    from pushsaga_ray.storage.status import status_of

    is_well, text = status_of(Folder(run))
    _print(text)
    return 0 if is_well else 1


def _ended(result: "ps.Result") -> int:
    if result.status == "diverged" or result.gave_up:
        _print(result, file=sys.stderr)
        return 4 if result.gave_up else 3
    if not result.settings.quiet:
        from pushsaga_ray.reports.model_report import model_text
        from pushsaga_ray.storage.record import time_text

        _print(f"{model_text(result.record)}{result}\n{time_text(result.summary)}")
    return 0


def _predict(run: str, file: str, out: str | None = None) -> int:
    """Print a stored model's predictions as CSV, or write them into a folder."""
    if out is not None:
        return _predict_into(Folder(out), run, file)
    from pushsaga_ray.results.model import probabilities
    from pushsaga_ray.storage.record import write_rows

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    model = _model_of(run)
    table = model.read(file)
    classes = model.encoder.schema.classes
    scores = model.predict(table) if classes is None else model.scores(table)
    for note in (*table.notes, *model.remarks(table)):
        _print(note, file=sys.stderr)
    if classes is None:
        scores = scores.reshape(len(scores), -1)
        names = [f"prediction_{column + 1}" for column in range(scores.shape[1])]
        rows = chain([names if len(names) > 1 else ["prediction"]], scores.tolist())
    else:
        header = ["prediction", *(f"p_{label}" for label in classes)]
        rows = chain([header], ([classes[p.argmax()], *p.tolist()] for p in probabilities(scores)))
    if table.files is not None:
        files = ["file", *map(os.fsdecode, table.files)]
        rows = chain([name, *row] for name, row in zip(files, rows, strict=True))
    if sys.stdout.isatty():
        rows = chain([printable(c, keep="") if isinstance(c, str) else c for c in r] for r in rows)
    write_rows(sys.stdout, rows)
    return 0


def _model_of(run: str) -> "ps.Model":
    from pushsaga_ray.results.model import DIVERGED

    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as notes:
        result = ps.load(run)
    if result.status == "diverged":
        raise InputError(f"{result.out}: {DIVERGED}")
    for note in notes or ():
        _print(note.message, file=sys.stderr)
    return result.model


def _predict_into(out: Folder, run: str, location: str) -> int:
    from pushsaga_ray.results.scoring import score_files

    rows, notes = score_files(_model_of(run), location, out)
    for note in notes:
        _print(note, file=sys.stderr)
    _print(f"Saved {counted(rows, 'prediction')} in {out}")
    return 0


def _sweep(config: str | None = None, **options: Any) -> int:
    """Compare penalties, topologies, steps or any other setting."""
    options.setdefault("out", new_folder_name("sweep"))
    for name in options.keys() & _GRIDS:
        if "," in options[name]:
            options[name] = [as_value(text.strip()) for text in options[name].split(",")]
    result = ps.sweep(config, **options)
    _print(result)
    return 1 if result.failures else 0


def _reproduce(name: str, **options: Any) -> int:
    """Run an experiment of the paper, and check its claims."""
    _print(ps.reproduce(name, **options))
    return 0


def _graph(topology: str, out: str | None = None, **options: Any) -> int:
    """Print a graph's constants, and with --data the theorem's bounds. Draws it in graph.png."""
    settings = Settings.create(topology=topology, **options)
    from pushsaga_ray.analysis import theory_facts
    from pushsaga_ray.data.read.sources import shard_paths
    from pushsaga_ray.graphs.spectrum import graph_facts
    from pushsaga_ray.reports import plots

    sites = list(shard_paths(settings.shards)) if settings.shards else None
    graph = ps.make_graph(
        topology, settings.nodes, settings.seed, sites, undirected=settings.undirected
    )
    for note in graph.notes:
        _print(note, file=sys.stderr)
    if settings.data or settings.shards:
        theory = ps.theory(topology=topology, **options)
        facts = graph_facts(graph, theory.graph) | theory_facts(theory)
    else:
        facts = graph_facts(graph, ps.graph_constants(graph))
    folder = Folder(out or new_folder_name("graph"))
    folder.write("graph.png", plots.png(plots.graph_figure(graph)))
    for name, value in (facts | {"drawing": f"{folder}/graph.png"}).items():
        _print(f"{name:<12}" + value.replace("\n", "\n" + " " * 12))
    return 0


def _report(runs: list[str], **options: Any) -> int:
    """Compare stored runs on one page."""
    _print(f"Saved in {ps.report(*runs, **options)}")
    return 0


_COMMANDS: dict[str, Callable[..., int]] = {
    "run": _run,
    "resume": _resume,
    "status": _status,
    "predict": _predict,
    "sweep": _sweep,
    "reproduce": _reproduce,
    "graph": _graph,
    "report": _report,
}
