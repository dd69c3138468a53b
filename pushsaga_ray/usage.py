"""The command's flags and its help. The flags are made from `config/options.py`."""

import argparse
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NoReturn, get_args

import pushsaga_ray as ps
from pushsaga_ray.config.settings import MAY_CHANGE_ON_RESUME, Settings, fixed_on_resume
from pushsaga_ray.errors import InputError, flag, unknown

_EVERY = {name for name, field in Settings.model_fields.items() if field.title != "python"}
_GROUPS = {name: field.title for name, field in Settings.model_fields.items()}
_PROBLEM = {name for name in _EVERY if _GROUPS[name] in ("data", "model")} - {"folds"}
_SHORT_HELP = {
    "run": """
examples:
  pushsaga run --nodes 8 --topology ring-plus:0.3
  pushsaga run --data table.csv --target y --test-fraction 0.2 --actors auto
  pushsaga run --shards 'sites/*.csv' --formula 'y ~ age + site' --l2 0

data:
  --data SOURCE         a file, a folder, a glob or a URI (default: digits)
  --shards GLOB         in place of --data: one file a node, which it alone opens
  --target COLUMN       the column to predict
  --drop COLUMN,...     columns to leave out, such as ids
  --categorical COLUMN  columns whose numbers are categories
  --test-data SOURCE    rows to test the model on
  --test-fraction F     or hold out this share of the rows
  --folds K             cross-validate, in K folds or by sites

model:
  --model NAME          logistic (default), ridge, poisson, cox, mlp, or
                        module:factory for a torch module
  --formula TEXT        the outcome and the terms, as in R
  --l2 X                the ridge penalty (default: 1/rows); 0 gives standard errors
  --l1 X                the lasso penalty (default: 0)

network and method:
  --nodes N             the number of nodes (default: 8, or one for each shard)
  --topology NAME       exponential (default), ring, grid, ...; or a graph file
  --algorithm NAME      push-saga (default), tree-saga for slow graphs, sgp, ...
  --epochs N            stop after so many (default: at the optimum)
  --step-size X         (default: auto)
  --local-steps H       exchange only after H steps, for networks on slow links
  --init RUN            start from the model of an earlier run

where it runs:
  --actors N            per-node (default), a number, none, or auto (the fastest)
  --address HOST:PORT   a running Ray cluster, or auto
  --out FOLDER          where the results go (default: a new folder in runs/)
  --quiet               print nothing but errors
""",
    "sweep": """
examples:
  pushsaga sweep --data table.csv --l2 0.0001,0.001,0.01 --folds 5
  pushsaga sweep --classes 3,8 --algorithm push-saga,sgp --step-size 0.1,0.5
  pushsaga sweep sweep.toml --out runs/graphs

It takes the options of `pushsaga run`. In the file, a list is a grid. These flags
take several values too: --l2, --l1, --step-size, --batch-size, --algorithm,
--nodes, --seed and --min-count.

  --folds K             cross-validate, and fit the best model on all rows
  --metric NAME         rank by test_loss, test_auc, rounds or another figure
  --samples N           draws from the file's distributions
  --no-early-stopping   run every trial to its end
  --large               confirm a sweep of more than 200 trials
  --out FOLDER          where the results go; the same one goes on after a break
""",
}


class _Parser(argparse.ArgumentParser):
    short_help = ""

    def format_help(self) -> str:
        return self.short_help or super().format_help()

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See {self.prog} --help.")


class _AllHelp(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        print(argparse.ArgumentParser.format_help(parser), end="")
        parser.exit()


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


def parse(
    arguments: Sequence[str] | None, actions: Mapping[str, Callable[..., int]]
) -> dict[str, Any]:
    """The options, with the command's action as `command`."""
    parser = _Parser(prog="pushsaga", description=(ps.__doc__ or "").partition("\n")[0])
    parser.add_argument("--version", action="version", version=ps.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, settings: Collection[str] = ()) -> Callable[..., argparse.Action]:
        action = actions[name]
        added = commands.add_parser(
            name,
            help=action.__doc__,
            description=action.__doc__,
            usage="%(prog)s " + _USAGE[name],
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        added.set_defaults(command=action)
        if name in _SHORT_HELP:
            added.short_help = _short_help(name, action.__doc__ or "")
            added.add_argument("--help-all", action=_AllHelp, nargs=0, help="show this page")
        _add_settings(added, settings)
        return added.add_argument

    add = command("run", _EVERY)
    add("config", nargs="?", default=None, help="a TOML file of settings, which flags override")
    add = command("resume", MAY_CHANGE_ON_RESUME)
    add("run", help="its folder")
    add = command("status")
    add("run", help="its folder, a path or a URI")
    add = command("predict")
    add("run", help="the folder of a run")
    add("file", help="rows in any format that --data reads")
    add("--out", help="a new folder or URI: Parquet or CSV files go there with their predictions")
    add = command("sweep", _EVERY)
    add("config", nargs="?", default=None, help="a TOML file in which a list is a grid")
    add("--samples", type=int, help="draws from the distributions, for each point of the grid")
    add("--metric", help="rank all trials by test_loss, test_auc, rounds or another figure")
    add("--large", action="store_true", help="confirm a sweep of more than 200 trials")
    add("--early-stopping", action=argparse.BooleanOptionalAction, help="ASHA (default: on)")
    add = command("reproduce")
    add("name", help="exponential, geometric, speedup, independence, neural, unreliable or all")
    add("--quick", action="store_true", help="a small version on digits, without any download")
    add("--mnist", help="a local copy of MNIST")
    add("--cifar10", help="a local copy of CIFAR-10, or none to leave it out")
    add("--epochs", type=int, help="of neural")
    add("--cifar10-epochs", type=int, help="of neural on CIFAR-10 (default: --epochs)")
    add("--out", help="the folder (default: runs/paper, or runs/paper-quick)")
    add("--address", help="a running Ray cluster")
    add = command("graph", _PROBLEM | {"nodes", "undirected", "partition", "batch_size", "seed"})
    add("topology", help=Settings.model_fields["topology"].description)
    add("--out", help="the folder for the drawing (default: a new one in runs/)")
    add = command("report")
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


def _short_help(name: str, description: str) -> str:
    return (
        f"usage: pushsaga {name} {_USAGE[name]}\n\n{description}\n{_SHORT_HELP[name]}\n"
        f"pushsaga {name} --help-all lists every option, by topic.\n"
    )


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
