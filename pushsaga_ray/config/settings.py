"""The one validated description of a run. Keywords, TOML keys and flags all come from here."""

import contextlib
import json
import math
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

import pydantic
from pydantic import BeforeValidator, Field

from pushsaga_ray.errors import CHOICES, InputError, brief, unknown
from pushsaga_ray.graphs import MOST_NODES
from pushsaga_ray.methods.catalog import METHODS, Fused, Method, as_algorithm, method_of
from pushsaga_ray.mixing.compressors import COMPRESSORS, as_compress
from pushsaga_ray.models.families import FAMILIES, Family
from pushsaga_ray.text import encoding_called, fold, read_toml

BUILT_IN_MODELS = ("logistic", *FAMILIES, "mlp")
OPTIMIZERS = ("sgd", "momentum", "adamw")
SCHEDULES = ("constant", "cosine")
PYTHON_OBJECT = "<python object>"
"""Stands in config.toml for a value that was an array, a graph or a module."""
NETWORK_EPOCHS = 10
_BULKY = ("data", "test_data", "sample_weight", "topology")


def _as_list(value: Any) -> Any:
    if isinstance(value, str):
        return [part.strip() for part in value.split(",") if part.strip()]
    if hasattr(value, "tolist"):
        value = value.tolist()
    return [value] if isinstance(value, int | float) else value


def _as_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _as_paths(value: Any) -> Any:
    return [_as_text(v) for v in value] if isinstance(value, list | tuple) else _as_text(value)


def _as_pairs(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if not all("=" in pair for pair in _as_list(value)):
        raise ValueError("write NODE=HOST, with commas between the pairs")
    return dict(pair.split("=", 1) for pair in _as_list(value))


def _as_references(value: Any) -> Any:
    """COLUMN=VALUE pairs. A value may hold commas."""
    if isinstance(value, str | list | tuple):
        pairs = re.split(",(?=[^,=]+=)", value) if isinstance(value, str) else value
        if not all("=" in str(pair) for pair in pairs):
            raise InputError(f"--reference takes COLUMN=VALUE; got {brief(value)}.")
        value = {k.strip(): v.strip() for k, v in (pair.split("=", 1) for pair in pairs)}
    return {str(k): str(v) for k, v in value.items()} if isinstance(value, Mapping) else value


def as_arguments(value: Any) -> dict[str, Any]:
    """A table, or NAME=VALUE with commas between the pairs. What is no JSON value is text."""
    if isinstance(value, Mapping):
        return dict(value)
    if not isinstance(value, str) or not all("=" in pair for pair in _as_list(value)):
        raise InputError(f"--arguments takes NAME=VALUE pairs or a table; got {brief(value)}.")
    return {name.strip(): _as_value(text.strip()) for name, text in _as_pairs(value).items()}


def _as_class_weight(value: Any) -> Any:
    if value is None or _as_word(value) == "balanced":
        return _as_word(value)
    with contextlib.suppress(ValueError, TypeError, AttributeError):
        weights = {str(label).strip(): float(w) for label, w in _as_pairs(value).items()}
        if all(0 < weight < math.inf for weight in weights.values()):
            return weights
    raise InputError(
        f"--class-weight is balanced, or gives labels weights above 0, as in yes=5; "
        f"got {brief(value)}."
    )


def _as_value(text: str) -> Any:
    for parse in (json.loads, float, lambda word: {"True": True, "False": False}[word]):
        with contextlib.suppress(ValueError, KeyError):
            return parse(text)
    return text


def _as_word(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _named_or_code(what: str, names: tuple[str, ...]) -> Callable[[Any], Any]:
    def checked(value: Any) -> Any:
        if isinstance(value, str) and ":" not in value and _as_word(value) not in names:
            raise unknown(what, value, [*names, "package.module:factory"])
        if not (isinstance(value, str) or callable(value)):
            raise InputError(
                f"Each node needs its own {what}, so pass a factory: optimizer=lambda params: ..., "
                "schedule=lambda optimizer: ..."
            )
        return _as_word(value) if isinstance(value, str) and ":" not in value else value

    return checked


Word = BeforeValidator(_as_word)
Count = Annotated[int, Field(ge=1)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Fraction = Annotated[float, Field(ge=0, lt=1)]
Names = Annotated[tuple[str, ...], BeforeValidator(_as_list)]
Source = Annotated[Any, BeforeValidator(_as_text)]


def _option(default: Any, group: str, description: str) -> Any:
    return Field(default, title=group, description=description)


def _extra(default: Any, group: str, description: str) -> Any:
    """An option that config.toml leaves out while it has its default.

    A stored sweep is known by a digest of its settings, so every new option is of this kind.
    """
    return Field(default, title=group, description=description, json_schema_extra={"extra": True})


class Settings(pydantic.BaseModel):
    """Every option of a run. `None` means that the default depends on the data or the model."""

    model_config = pydantic.ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )

    data: Source = _option(
        None,
        "data",
        "digits (default), mnist, fashion-mnist, cifar10; a folder of IDX files, "
        "or of images, with a sub-folder a class; "
        "or a CSV, Parquet, Excel, Stata, SPSS, SAS, ARFF, LIBSVM or .npz file",
    )
    shards: Annotated[str | list[str] | None, BeforeValidator(_as_paths)] = _option(
        None, "data", "a glob, in place of --data: one file a node, opened by that node alone"
    )
    target: str | None = _option(None, "data", "the label column of a table")
    drop: Names = _option((), "data", "columns to leave out, such as ids")
    categorical: Names = _option((), "data", "columns whose numbers are categories")
    missing: Names = _option((), "data", "further spellings of an empty cell")
    complete_rows: bool = _extra(False, "data", "leave out the rows that have an empty cell")
    offset: str | None = _extra(None, "data", "a column that is added to the linear predictor")
    exposure: str | None = _extra(None, "data", "a column whose logarithm is added to it")
    weights: str | None = _extra(None, "data", "a column of the rows' weights")
    class_weight: Annotated[Any, BeforeValidator(_as_class_weight)] = _extra(
        None, "data", "balanced: every class counts alike; or LABEL=WEIGHT pairs, as in yes=5"
    )
    min_cell: Annotated[int, Field(ge=0)] = _extra(
        0, "data", "with --shards: a site sends no value or count of fewer rows (default: off)"
    )
    header: bool | None = _option(None, "data", "whether a table has a header (default: detect)")
    sheet: str | None = _extra(None, "data", "of a workbook, by name or number")
    encoding: str | None = _extra(
        None, "data", "of text files that are not Unicode, such as cp1251 (default: detect)"
    )
    date_order: Annotated[Literal["dmy", "mdy"] | None, Word] = _extra(
        None, "data", "dmy or mdy: how 01/02/2024 is read (default: as the other dates show)"
    )
    exact_text: bool = _extra(False, "data", "keep labels and categories such as Male, male apart")
    reading: Literal[1, 2, 3] | None = _extra(
        None, "python", "the edition of the rules that data is read by (default: the latest)"
    )
    classes: Annotated[tuple[Any, ...] | None, BeforeValidator(_as_list)] = _option(
        None, "data", "keep only these labels, as in 2,6"
    )
    train_size: Count | None = _option(None, "data", "the first N kept rows train, the rest test")
    test_data: Source = _option(None, "data", "a file of test rows")
    test_fraction: Fraction = _option(0.0, "data", "the share of rows held out at random")
    preprocess: Annotated[Literal["unit-norm", "standardize", "max-abs", "none"] | None, Word] = (
        _option(None, "data", "unit-norm, standardize, max-abs or none (default: by the data)")
    )
    image_size: Count | None = _extra(
        None, "data", "the side that image files are scaled to (default: their own, at most 224)"
    )
    augment: bool = _extra(
        False, "data", "draw a Dataset's transforms afresh; shift and mirror a folder's images"
    )
    collate: Callable[..., Any] | None = _extra(
        None, "python", "makes a batch of a Dataset's items"
    )
    sample_weight: Any = _option(None, "python", "one weight for each training row")

    model: Any = _option(
        "logistic",
        "model",
        "logistic, ridge, poisson, mlp, or package.module:factory for a torch module",
    )
    loss: Any = _option(None, "model", "for a torch module: cross-entropy (default) or mse")
    task: Annotated[Literal["classification", "regression"] | None, Word] = _option(
        None, "python", "for a torch module with a loss of its own (default: by the loss)"
    )
    hidden: Count = _option(64, "model", "hidden units of mlp")
    activation: Annotated[Literal["sigmoid", "relu"], Word] = _option(
        "sigmoid", "model", "of mlp: sigmoid or relu"
    )
    l2: NonNegative | None = _option(
        None,
        "model",
        "μ in mean loss + μ/2 ‖z‖² (default: 1/rows, 0.01 on digits, 0 if not convex)",
    )
    l1: NonNegative = _extra(
        0.0, "model", "λ in λ‖z‖₁, which sets coefficients to 0; with --l2 0, the lasso"
    )
    weighting: Annotated[Literal["sample", "node"], Word] = _option(
        "sample", "model", "sample: every row counts alike; node: every node does"
    )
    reference: Annotated[dict[str, str], BeforeValidator(_as_references)] = _extra(
        {}, "model", "the value that a column's others are compared with (default: the first)"
    )
    robust: bool = _extra(False, "model", "sandwich standard errors; errors need --l2 0")
    dtype: Annotated[Literal["float64", "float32"] | None, Word] = _option(
        None, "model", "float64 (default if convex) or float32"
    )
    device: str = _option("cpu", "model", "for a torch module: cpu or cuda")

    nodes: Annotated[int, Field(ge=1, le=MOST_NODES)] | None = _option(
        None, "network", "number of nodes (default: 8, or as many as the graph or shards have)"
    )
    topology: Source = _option(
        "exponential",
        "network",
        "exponential, ring, ring-plus:FRACTION, geometric[:RADIUS], random:P, complete, grid, "
        "star, one-peer; or a file: an edge list, a matrix, GraphML, GML, DOT, Matrix Market "
        "or KONECT",
    )
    undirected: bool = _extra(False, "network", "make every link of the topology two-way")
    partition: Annotated[str, Word] = _option(
        "iid", "network", "iid, contiguous, uneven, by-label or dirichlet:A"
    )
    link_use: Annotated[float, Field(gt=0, le=1)] = _option(
        1.0, "network", "probability that a link is used in a round"
    )
    link_loss: Fraction = _option(0.0, "network", "simulated probability of losing a message")
    loss_protection: bool = _option(True, "network", "recover lost mass with running sums")
    link_burst: Annotated[float, Field(ge=1, le=10_000)] | None = _extra(
        None, "network", "the mean length of a run of losses, in rounds (default: independent)"
    )
    link_delay: Annotated[int, Field(ge=0, le=1000)] = _extra(
        0, "network", "simulated: each message is 0 to this many rounds late"
    )
    node_use: Annotated[float, Field(gt=0, le=1)] = _extra(
        1.0, "network", "simulated probability that a node is awake in a round"
    )
    compress: Annotated[Any, BeforeValidator(as_compress)] = _extra(
        "none", "network", f"{', '.join(COMPRESSORS)}; or package.module:Name for your own"
    )

    algorithm: Annotated[Any, BeforeValidator(as_algorithm)] = _option(
        "push-saga", "method", f"{', '.join(METHODS)}; or package.module:Name for your own"
    )
    arguments: Annotated[dict[str, Any], BeforeValidator(as_arguments)] = _extra(
        {}, "method", "for the constructor of the algorithm's class, as in beta=0.9"
    )
    update: Annotated[Literal["cta", "atc"], Word] = _option(
        "cta",
        "method",
        "cta: mix, then step (Algorithm 1); atc: step, then mix (default: cta; by the graph if "
        "preconditioned)",
    )
    precondition: Annotated[Literal["auto", "on", "off"], Word] = _extra(
        "auto",
        "method",
        "use the curvature, to need far fewer rounds: on, off, or auto (on for a convex model and "
        "an exact method, unless --step-size, --batch-size or --epochs is given)",
    )
    step_size: Annotated[Positive | Literal["auto", "theory"], Word] = _option(
        "auto", "method", "a number, auto or theory"
    )
    step_decay: Annotated[Positive | Literal["none", "auto"], Word] = _option(
        "none", "method", "none, auto, or the epochs after which the step has halved"
    )
    optimizer: Annotated[Any, BeforeValidator(_named_or_code("optimizer", OPTIMIZERS))] = _extra(
        "sgd", "method", f"for a network: {', '.join(OPTIMIZERS)}; or package.module:factory"
    )
    momentum: Fraction | None = _extra(None, "method", "the optimizer's β (default: 0.9)")
    weight_decay: NonNegative | None = _extra(
        None, "method", "the optimizer's (default: 0; 0.01 for adamw)"
    )
    schedule: Annotated[Any, BeforeValidator(_named_or_code("schedule", SCHEDULES))] = _extra(
        "constant",
        "method",
        "constant, or cosine: down to 0 at the last epoch; or package.module:factory",
    )
    warmup: NonNegative = _extra(0.0, "method", "the epochs over which the step rises from 0")
    batch_size: Count | None = _option(
        None, "method", "rows in a mini-batch (default: 1; 32 for a torch module; more if sparse)"
    )
    shuffle: bool = _extra(
        False, "method", "for a torch module: take each row once a pass, in a new order"
    )
    epochs: Annotated[int, Field(ge=0)] | None = _option(
        None, "method", "most epochs (default: until converged or stalled; 10 if not convex)"
    )
    tolerance: NonNegative | None = _option(
        None,
        "method",
        "stop at this gap; 0: never (default: 1e-12, relative for ridge; 0 with --epochs)",
    )
    evaluate_rows: Count | None = _extra(
        None,
        "method",
        "for a torch module: a node's rows that measure the objective (default: all)",
    )
    evaluate_every: Count | None = _extra(
        None,
        "method",
        "epochs between passes over all rows, each a row of metrics.csv (default: 1; about ten "
        "rounds if preconditioned)",
    )
    optimum: bool | None = _option(
        None, "method", "solve for F*, to report the gap (default: yes, but not with --shards)"
    )
    seed: Annotated[int, Field(ge=0, lt=2**63)] = _option(0, "method", "decides every random draw")

    actors: Annotated[Count | Literal["per-node", "none", "auto"], Word] = _option(
        "per-node", "placement", "per-node, a number, none (no Ray) or auto"
    )
    transport: Annotated[Literal["refs", "direct"] | None, Word] = _option(
        None, "placement", "refs (default) or direct; --actors auto chooses unless given"
    )
    ports: str | None = _extra(
        None, "placement", "LOW-HIGH: where --transport direct listens (default: any free port)"
    )
    threads: Count | None = _option(None, "placement", "threads an actor (default: its CPUs)")
    address: str | None = _option(None, "placement", "a running Ray cluster: HOST:PORT or auto")
    cpus_per_actor: NonNegative | None = _option(
        None, "placement", "CPUs that each actor declares (default: an equal share)"
    )
    pin: Annotated[dict[str, str], BeforeValidator(_as_pairs)] = _option(
        {}, "placement", "run a node on a host (an address or a Ray resource)"
    )
    start_timeout: Positive = _option(600.0, "placement", "seconds to wait for resources")
    hang_timeout: Positive = _option(600.0, "placement", "seconds until a silent actor is dead")
    max_recoveries: Annotated[int, Field(ge=0)] = _option(
        3, "placement", "times that dead actors are rebuilt"
    )

    out: Annotated[str | None, BeforeValidator(_as_text)] = _option(
        None, "output", "the run folder, a path or URI (default: a new one in runs/)"
    )
    overwrite: bool = _option(False, "output", "replace the run that --out holds")
    checkpoint_every: Annotated[int, Field(ge=0)] | None = _option(
        None, "output", "epochs between checkpoints; 0: none (default: by time)"
    )
    tensorboard: bool = _extra(
        False, "output", "write the metrics to tensorboard/ in the run folder"
    )
    on_epoch: Callable[..., Any] | None = _extra(
        None, "python", "is called with each row of the metrics; it returns True to stop the run"
    )
    quiet: bool = _option(False, "output", "print nothing but errors")

    @classmethod
    def create(cls, config: str | os.PathLike[str] | None = None, /, **options: Any) -> Self:
        """Settings from an optional TOML file and from options, which override it."""
        stored = read_toml(Path(config)) if config is not None else {}
        if {"data", "shards"} & options.keys():
            stored = {k: v for k, v in stored.items() if k not in ("data", "shards")}
        values = stored | options
        check_keys(values)
        for name, value in values.items():
            if isinstance(value, str) and value == PYTHON_OBJECT:
                raise InputError(
                    f"This run's {name} was a Python object, which a run folder does not hold. "
                    f"Pass it again from Python, as {name}=..."
                )
        try:
            return cls(**values)
        except pydantic.ValidationError as error:
            raise _explain(error) from None

    def replace(self, **options: Any) -> Self:
        return self.create(
            **{name: getattr(self, name) for name in self.model_fields_set} | options
        )

    def require_warmup_within_run(self) -> None:
        """For a new run only: a stored one may have a longer warm-up, and still opens."""
        epochs = NETWORK_EPOCHS if self.epochs is None else self.epochs
        if self.warmup > epochs:
            raise InputError(
                f"--warmup is {self.warmup:g} epochs, but the run has only {epochs}, so the step "
                "would never reach its full length. Shorten it, or raise --epochs."
            )

    def stored(self) -> dict[str, Any]:
        """The values for config.toml: what repeats the run, without where it went."""
        fields = type(self).model_fields
        return {
            name: value if _is_plain(value) else PYTHON_OBJECT
            for name, value in self
            if value is not None and name not in ("out", "overwrite", "quiet", "address")
            if not (fields[name].json_schema_extra and value == fields[name].default)
        }

    @property
    def method(self) -> Method:
        method = method_of(self.algorithm)
        return method.with_arguments(**self.arguments) if self.arguments else method

    def without_data(self) -> Self:
        """What an actor is told: nothing that holds the rows of other nodes."""
        sources = {name: getattr(self, name) for name in _BULKY}
        objects = [name for name, value in sources.items() if not isinstance(value, str | None)]
        return self.model_copy(update=dict.fromkeys(objects, PYTHON_OBJECT))

    @property
    def port_range(self) -> range | None:
        return None if self.ports is None else _port_range(self.ports)

    @property
    def is_torch(self) -> bool:
        is_built_in = isinstance(self.model, str) and self.model in BUILT_IN_MODELS
        return not (is_built_in or isinstance(self.model, Family))

    @property
    def family(self) -> Family | None:
        """Of a regression with a linear predictor."""
        if isinstance(self.model, str):
            return FAMILIES.get(self.model)
        return self.model if isinstance(self.model, Family) else None

    @property
    def is_penalized(self) -> bool:
        return bool(self.l1) or self.l2 != 0

    @property
    def is_convex(self) -> bool:
        return not self.is_torch and self.model != "mlp"

    @property
    def has_optimizer(self) -> bool:
        """Whether torch.optim makes the step."""
        return self.optimizer != "sgd" or bool(self.weight_decay) or self.schedule not in SCHEDULES

    @property
    def is_exact(self) -> bool:
        """Whether the method, its step and the links reach the optimum at a linear rate."""
        leaks = self.link_loss > 0 and not self.loss_protection
        return self.method.exact and not leaks and self.step_decay == "none"

    @property
    def is_preconditioned(self) -> bool:
        if self.precondition != "auto":
            return self.precondition == "on"
        is_left_to_us = (self.step_size, self.batch_size, self.epochs) == ("auto", None, None)
        return is_left_to_us and self.is_convex and self.is_exact

    @property
    def classifies(self) -> bool:
        if not self.is_torch:
            return self.family is None
        if self.task is not None:
            return self.task == "classification"
        loss = getattr(self.loss, "func", self.loss)
        name = getattr(loss, "__name__", type(loss).__name__).lower()
        words = ("mse", "l1", "huber", "poisson", "gaussian", "triplet")
        return not (any(word in name for word in words) or self.loss == "mse")

    @pydantic.field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        return None if name is None else encoding_called(name)

    @pydantic.field_validator("ports")
    @classmethod
    def _known_ports(cls, ports: str | None) -> str | None:
        if ports is not None and not _port_range(ports):
            raise InputError(f"--ports must be LOW-HIGH, such as 7000-7015; got {brief(ports)}.")
        return ports

    @pydantic.field_validator("model")
    @classmethod
    def _known_model(cls, model: Any) -> Any:
        if isinstance(model, str) and ":" not in model:
            if _as_word(model) not in BUILT_IN_MODELS:
                raise unknown("model", model, [*BUILT_IN_MODELS, "package.module:factory"])
            return _as_word(model)
        return model

    @pydantic.model_validator(mode="after")
    def _fit_together(self) -> Self:
        sharded = self.shards is not None
        splits = (self.train_size is not None, self.test_data is not None, self.test_fraction > 0)
        roles = {fold(name) for name in (self.offset, self.exposure, self.weights) if name}
        is_late, shortest_burst = self.link_delay > 0 or self.node_use < 1, 1 / (1 - self.link_loss)
        conflicts = {
            "Give --data or --shards, not both.": sharded and self.data is not None,
            "--train-size counts pooled rows. With --shards, use --test-fraction.": (
                sharded and self.train_size is not None
            ),
            "--partition splits pooled rows; --shards are split already. Leave it out.": (
                sharded and self.partition != "iid"
            ),
            "sample_weight needs pooled data. With shards, name a column with --weights.": (
                sharded and self.sample_weight is not None
            ),
            "Give --weights or sample_weight, not both.": (
                self.weights is not None and self.sample_weight is not None
            ),
            "A column of --offset, --exposure or --weights cannot also be the label, dropped or "
            "categorical.": any(
                fold(name) in roles for name in (self.target or "", *self.drop, *self.categorical)
            ),
            "--offset and --exposure are for linear models, not for networks.": (
                not self.is_convex and (self.offset, self.exposure) != (None, None)
            ),
            "--min-cell guards rows that stay at their sites, so it needs --shards.": (
                bool(self.min_cell) and not sharded
            ),
            "--min-cell is not for a torch module, which can keep in its buffers whatever it "
            "sees.": bool(self.min_cell) and self.is_torch,
            f"--min-cell allows no batch of fewer than {self.min_cell} rows. Raise --batch-size.": (
                (self.batch_size or self.min_cell) < self.min_cell
            ),
            "Give only one of --train-size, --test-data and --test-fraction.": sum(splits) > 1,
            f"{self.algorithm} runs on one node. On {self.nodes} nodes, use "
            f"--algorithm {self.method.directed_twin}.": (
                self.method.network == "single" and self.nodes not in (None, 1)
            ),
            "--loss and --device apply to torch modules only.": (
                not self.is_torch and (self.loss is not None or self.device != "cpu")
            ),
            "--step-size theory needs a convex model: logistic or ridge. Use --step-size auto.": (
                self.model not in ("logistic", "ridge") and self.step_size == "theory"
            ),
            "Only linear models have an F*. Leave out --optimum or, if a config sets it, "
            "pass --no-optimum.": not self.is_convex and bool(self.optimum),
            "Only linear models stop at a tolerance. Give --epochs and, if a config sets "
            "one, --tolerance 0.": not self.is_convex and bool(self.tolerance),
            "--tolerance 0 never stops. Give --epochs too.": (
                self.is_convex and self.tolerance == 0 and self.epochs is None
            ),
            "A decaying step converges slowly. Give --epochs or --tolerance with --step-decay.": (
                self.is_convex
                and self.step_decay != "none"
                and (self.epochs, self.tolerance) == (None, None)
            ),
            "--optimizer, --weight-decay and torch's schedulers are for networks. A convex model "
            "has --l2.": self.is_convex and self.has_optimizer,
            "--momentum needs --optimizer momentum or adamw.": (
                self.momentum is not None and self.optimizer not in OPTIMIZERS[1:]
            ),
            "An optimizer of your own sets its own weight decay. Leave out --weight-decay.": (
                self.weight_decay is not None and self.optimizer not in OPTIMIZERS
            ),
            f"{self.method.title} makes its own step, so it takes no optimizer. Use --algorithm "
            "sgp, saddopt or push-saga.": self.has_optimizer and not isinstance(self.method, Fused),
            "--schedule and --warmup need --epochs.": (
                self.is_convex
                and self.epochs is None
                and bool(self.warmup or self.schedule != "constant")
            ),
            "--augment changes the rows in every round, which breaks the finite sum that "
            f"{self.method.title} relies on. Use --algorithm saddopt or --algorithm sgp.": (
                self.augment and self.method.estimator not in ("sampled", "full")
            ),
            "--augment, --shuffle, --evaluate-rows and collate apply to torch modules only.": (
                not self.is_torch
                and bool(self.augment or self.shuffle or self.evaluate_rows or self.collate)
            ),
            "--precondition on needs a convex model, an exact method such as push-saga, no "
            "--step-decay, and --loss-protection on lossy links.": (
                self.precondition == "on" and not (self.is_convex and self.is_exact)
            ),
            "--step-size theory, --schedule and --warmup are for the plain method. Leave out "
            "--precondition on.": (
                self.precondition == "on"
                and (self.step_size == "theory" or bool(self.warmup) or self.schedule != "constant")
            ),
            "--l1 needs a linear model, and a built-in method that tracks the gradient, such as "
            "push-saga.": bool(self.l1)
            and not (
                self.is_convex
                and isinstance(self.method, Fused)
                and (self.method.tracking or self.method.exact)
            ),
            "With --l1 there is no solver for F*; the gap is bounded instead. Leave out --optimum "
            "or, if a config sets it, pass --no-optimum.": bool(self.l1 and self.optimum),
            "--link-burst groups the losses of --link-loss. Give that too.": (
                self.link_burst is not None and not self.link_loss
            ),
            f"--link-burst must be at least {shortest_burst:.4g}, which independent losses have "
            "at this --link-loss.": (self.link_burst or math.inf) < shortest_burst - 5e-4,
            "--link-delay and --node-use need running sums. Leave out --no-loss-protection.": (
                is_late and not self.loss_protection
            ),
            "--compress sends differences, so a receiver must hear every message in its round. It "
            "cannot go with --link-loss, --link-use, --link-delay or --node-use.": (
                self.compress != "none" and (is_late or self.link_loss > 0 or self.link_use < 1)
            ),
            "--reference and --robust are for the coefficients of a linear model.": (
                not self.is_convex and bool(self.reference or self.robust)
            ),
            "--actors none runs without Ray, so it cannot use --address or --pin.": (
                self.actors == "none" and bool(self.address or self.pin)
            ),
        }
        for message, conflict in conflicts.items():
            if conflict:
                raise InputError(message)
        return self


MAY_CHANGE_ON_RESUME = frozenset(
    {"epochs", "tolerance", "checkpoint_every", "quiet", "data", "shards", "test_data", "topology"}
    | {"tensorboard", "on_epoch", "reference", "robust"}
    | {name for name, field in Settings.model_fields.items() if field.title == "placement"}
)
"""The data and the graph may have moved; their content is checked against the checkpoint."""


def _choices(annotation: Any) -> set[object]:
    if annotation is bool or isinstance(annotation, str):
        return {annotation is bool or annotation}
    return set().union(*map(_choices, get_args(annotation)))


CHOICES.update({name: _choices(field.annotation) for name, field in Settings.model_fields.items()})
CHOICES.update(model={*BUILT_IN_MODELS}, algorithm={*METHODS})


def check_keys(options: Mapping[str, Any]) -> None:
    for name in options:
        if name not in Settings.model_fields:
            raise unknown("option", name, Settings.model_fields)


def fixed_on_resume(option: str, run: str, words: str) -> InputError:
    """The error for a flag that a resumed run cannot change. `words` are those to start anew."""
    return InputError(
        f"{option} cannot change in a resumed run. Start a new one with: "
        f"pushsaga run {run}/config.toml {words}"
    )


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _port_range(text: str) -> range:
    """Empty, if the text is no range of ports."""
    ends = [int(end) if end.strip().isdecimal() else 0 for end in text.split("-", 1)]
    return range(ends[0], ends[-1] + 1) if ends[0] > 0 and ends[-1] < 2**16 else range(0)


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return len(value) <= MOST_NODES and all(isinstance(v, str | int | float) for v in value)
    if isinstance(value, dict):
        return all(map(_is_plain, value.values()))
    return isinstance(value, str | int | float)


def _explain(error: pydantic.ValidationError) -> InputError:
    first = error.errors()[0]
    cause = first.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        return cause
    name = str(first["loc"][0])
    related = [e for e in error.errors() if e["loc"][0] == name]
    if isinstance(first["input"], str) and len(related) == 1 and first["type"] == "literal_error":
        return unknown(flag(name), first["input"], first["ctx"]["expected"].split("'")[1::2])
    if name == "shards":
        return InputError(
            f"--shards takes a glob or a list of files; got {brief(first['input'])}. Rows that are "
            "in memory go in --data."
        )
    needs = ", or ".join(dict.fromkeys(e["msg"].removeprefix("Input should be ") for e in related))
    verb = "must be " if first["msg"].startswith("Input should be") else "is wrong: "
    return InputError(f"{flag(name)} {verb}{needs}; got {brief(first['input'])}.")
