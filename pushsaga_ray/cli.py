"""The `pushsaga` command: parse, call the library, print.

The library is imported only once the arguments are good, so help and errors come at once.
"""

import argparse
import io
import os
import signal
import sys
import warnings
from collections.abc import Callable, Collection, Sequence
from itertools import chain
from typing import Any, NoReturn, TextIO, get_args

import pushsaga_ray as ps
from pushsaga_ray import remote
from pushsaga_ray.config.parsing import as_value
from pushsaga_ray.config.settings import MAY_CHANGE_ON_RESUME, Settings, fixed_on_resume
from pushsaga_ray.errors import (
    InputError,
    Interrupted,
    PushSagaError,
    counted,
    flag,
    naming_flags,
    printable,
    unknown,
)
from pushsaga_ray.storage.folder import Folder, new_folder_name

_EVERY = {name for name, field in Settings.model_fields.items() if field.title != "python"}
_GROUPS = {name: field.title for name, field in Settings.model_fields.items()}
_GRIDS = {"l2", "l1", "step_size", "batch_size", "algorithm", "nodes", "seed", "min_count"}
"""In a sweep, these flags take several values with commas between them."""
_PROBLEM = {name for name in _EVERY if _GROUPS[name] in ("data", "model")} - {"folds"}


def main(arguments: Sequence[str] | None = None) -> int:
    """Without `arguments` the command is the whole process, which no store may keep from ending."""
    code = _main(arguments)
    if arguments is None and code and remote.is_waiting():
        sys.stdout.flush()
        os._exit(code)
    return code


@naming_flags()
def _main(arguments: Sequence[str] | None) -> int:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        options = _parse(arguments)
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
    return _ended(ps.run(config, **options))


def _resume(run: str, **options: Any) -> int:
    """Go on with a stored run."""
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
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as notes:
        model = ps.load(run).model
    for note in notes or ():
        _print(note.message, file=sys.stderr)
    return model


def _predict_into(out: Folder, run: str, location: str) -> int:
    from pushsaga_ray.results.scoring import score_files

    rows, notes = score_files(_model_of(run), location, out)
    for note in notes:
        _print(note, file=sys.stderr)
    _print(f"Saved {counted(rows, 'prediction')} in {out}")
    return 0


def _sweep(config: str | None = None, **options: Any) -> int:
    """Search topologies, steps or any other setting with Ray Tune."""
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


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See {self.prog} --help.")


class _Joined(argparse.Action):
    """A list with commas, to which a repeat of the flag adds."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        value: object,
        option: str | None = None,
    ) -> None:
        earlier = getattr(namespace, self.dest, None)
        setattr(namespace, self.dest, f"{earlier},{value}" if earlier else value)


def _parse(arguments: Sequence[str] | None) -> dict[str, Any]:
    parser = _Parser(prog="pushsaga", description=(ps.__doc__ or "").partition("\n")[0])
    parser.add_argument("--version", action="version", version=ps.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(
        action: Callable[..., int], settings: Collection[str] = ()
    ) -> Callable[..., argparse.Action]:
        added = commands.add_parser(
            action.__name__.lstrip("_"),
            help=action.__doc__,
            description=action.__doc__,
            usage="%(prog)s " + _USAGE[action.__name__.lstrip("_")],
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        added.set_defaults(command=action)
        _add_settings(added, settings)
        return added.add_argument

    add = command(_run, _EVERY)
    add("config", nargs="?", default=None, help="a TOML file of settings, which flags override")
    add = command(_resume, MAY_CHANGE_ON_RESUME)
    add("run", help="its folder")
    add = command(_status)
    add("run", help="its folder, a path or a URI")
    add = command(_predict)
    add("run", help="the folder of a run")
    add("file", help="rows in any format that --data reads")
    add("--out", help="a new folder or URI: Parquet or CSV files go there with their predictions")
    add = command(_sweep, _EVERY)
    add("config", nargs="?", default=None, help="a TOML file in which a list is a grid")
    add("--samples", type=int, help="draws from the distributions, for each point of the grid")
    add("--metric", help="rank all trials by test_loss, test_auc, rounds or another figure")
    add("--large", action="store_true", help="confirm a sweep of more than 200 trials")
    add("--early-stopping", action=argparse.BooleanOptionalAction, help="ASHA (default: on)")
    add = command(_reproduce)
    add("name", help="exponential, geometric, speedup, independence, neural, unreliable or all")
    add("--quick", action="store_true", help="a small version on digits, without any download")
    add("--mnist", help="a local copy of MNIST")
    add("--cifar10", help="a local copy of CIFAR-10, or none to leave it out")
    add("--epochs", type=int, help="of neural")
    add("--cifar10-epochs", type=int, help="of neural on CIFAR-10 (default: --epochs)")
    add("--out", help="the folder (default: runs/paper, or runs/paper-quick)")
    add("--address", help="a running Ray cluster")
    add = command(_graph, _PROBLEM | {"nodes", "undirected", "partition", "batch_size", "seed"})
    add("topology", help=Settings.model_fields["topology"].description)
    add("--out", help="the folder for the drawing (default: a new one in runs/)")
    add = command(_report)
    add("runs", nargs="+", help="their folders")
    add("--out", help="a folder, or a file that ends in .html (default: report.html)")

    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if arguments[0] not in commands.choices and not arguments[0].startswith("-"):
        raise unknown("command", arguments[0], commands.choices)
    options, rest = parser.parse_known_args(arguments)
    if rest and rest[0].startswith("--"):
        option = rest[0].partition("=")[0]
        if arguments[0] == "resume" and option in map(flag, _EVERY):
            raise fixed_on_resume(option, options.run, " ".join(rest))
        if arguments[0] == "graph" and option == "--topology":
            raise InputError("Here the topology comes without a flag: pushsaga graph TOPOLOGY.")
        known = commands.choices[arguments[0]]._option_string_actions
        raise unknown(f"option of {arguments[0]}", option, known)
    if rest:
        parser.error(f"unexpected argument {rest[0]!r}")
    return vars(options)


_USAGE = {
    "run": "[CONFIG.toml] [options]",
    "resume": "RUN [options]",
    "status": "RUN",
    "predict": "RUN FILE [--out FOLDER]",
    "sweep": "[SWEEP.toml] [options]",
    "reproduce": "NAME [options]",
    "graph": "TOPOLOGY [options]",
    "report": "RUN [RUN ...] [--out OUT]",
}
_METAVARS = {
    "cpus_per_actor": "CPUS",
    "init": "RUN",
    "event": "COLUMN",
    "cluster": "COLUMN",
    "local_steps": "H",
    "folds": "K",
    "link_use": "P",
    "link_loss": "P",
    "checkpoint_every": "EPOCHS",
}
_LISTS = {
    "drop": "COLUMN",
    "strata": "COLUMN",
    "categorical": "COLUMN",
    "missing": "TEXT",
    "classes": "LABEL",
    "record": "KEY",
    "pin": "NODE=HOST",
    "reference": "COLUMN=VALUE",
    "arguments": "NAME=VALUE",
}


def _add_settings(parser: argparse.ArgumentParser, names: Collection[str]) -> None:
    groups: dict[str | None, argparse._ArgumentGroup] = {}
    for name, field in Settings.model_fields.items():
        if name not in names:
            continue
        if field.title not in groups:
            groups[field.title] = parser.add_argument_group(field.title)
        text, default = field.description or "", field.default
        if default and not isinstance(default, bool) and "default" not in text:
            text += f" (default: {default})"
        kind: dict[str, Any] = {"metavar": _METAVARS.get(name, name.rpartition("_")[2].upper())}
        if bool in (field.annotation, *get_args(field.annotation)):
            kind = {"action": "store_true" if default is False else argparse.BooleanOptionalAction}
        elif name == "shards":
            kind = {"action": "extend", "nargs": "+", "metavar": "GLOB"}
        elif name in _LISTS:
            kind = {"action": _Joined, "metavar": f"{_LISTS[name]},..."}
        groups[field.title].add_argument(flag(name), help=text, **kind)
