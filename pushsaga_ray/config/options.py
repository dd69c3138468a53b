"""Every option of a run, declared once. Keywords, TOML keys and flags all come from here."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, TypeVar

import pydantic
from pydantic import BeforeValidator, Field

from pushsaga_ray.config.backends import BUILT_IN_MODELS
from pushsaga_ray.config.parsing import (
    as_arguments,
    as_class_weight,
    as_costs,
    as_list,
    as_pairs,
    as_references,
    as_shards,
    as_start,
    as_text,
    as_word,
    named_or_code,
    port_range,
)
from pushsaga_ray.errors import InputError, brief, unknown
from pushsaga_ray.graphs import MOST_NODES
from pushsaga_ray.methods.catalog import METHODS, as_algorithm
from pushsaga_ray.methods.penalty import Penalty
from pushsaga_ray.mixing.compressors import COMPRESSORS, as_compress
from pushsaga_ray.text import encoding_called

OPTIMIZERS = ("sgd", "momentum", "adamw")
SCHEDULES = ("constant", "cosine")

T = TypeVar("T")
Word = BeforeValidator(as_word)
Count = Annotated[int, Field(ge=1)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Fraction = Annotated[float, Field(ge=0, lt=1)]
Names = Annotated[tuple[str, ...], BeforeValidator(as_list)]
Source = Annotated[Any, BeforeValidator(as_text)]


def _option(default: T, group: str, description: str) -> T:
    return Field(default, title=group, description=description)


def _extra(default: T, group: str, description: str) -> T:
    """An option that config.toml leaves out while it has its default.

    A stored sweep is known by a digest of its settings, so every new option is of this kind.
    """
    return Field(default, title=group, description=description, json_schema_extra={"extra": True})


class Options(pydantic.BaseModel):
    """By topic: data, model, network, method, placement, output, and what only Python can give."""

    model_config = pydantic.ConfigDict(
        extra="forbid",
        arbitrary_types_allowed=True,
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
    )

    data: Source = _option(
        None,
        "data",
        "digits (default), mnist, fashion-mnist, cifar10; a folder of IDX files, "
        "or of images, with a sub-folder a class; "
        "a folder, a glob or a URI of Parquet or CSV files; "
        "or a CSV, Parquet, Excel, Stata, SPSS, SAS, ARFF, LIBSVM or .npz file",
    )
    shards: Annotated[Any, BeforeValidator(as_shards)] = _option(
        None,
        "data",
        "a glob, in place of --data: one file a node, opened by that node alone; "
        "in Python also a list with each node's (X, y) or DataFrame",
    )
    target: str | None = _option(None, "data", "the label column of a table")
    drop: Names = _option((), "data", "columns to leave out, such as ids")
    categorical: Names = _option((), "data", "columns whose numbers are categories")
    missing: Names = _option((), "data", "further spellings of an empty cell")
    complete_rows: bool = _extra(False, "data", "leave out the rows that have an empty cell")
    offset: str | None = _extra(None, "data", "a column that is added to the linear predictor")
    exposure: str | None = _extra(None, "data", "a column whose logarithm is added to it")
    weights: str | None = _extra(None, "data", "a column of the rows' weights")
    event: str | None = _extra(
        None, "data", "for cox: the column that is 1 for an event, and 0 for a censored time"
    )
    strata: Names = _extra(
        (), "data", "for cox: columns whose values have baseline hazards of their own, as sites do"
    )
    class_weight: Annotated[Any, BeforeValidator(as_class_weight)] = _extra(
        None, "data", "balanced: every class counts alike; or LABEL=WEIGHT pairs, as in yes=5"
    )
    min_cell: Annotated[int, Field(ge=0)] = _extra(
        0, "data", "with --shards: a site sends no value or count of fewer rows (default: off)"
    )
    min_count: Count = _extra(
        1, "data", "pool a column's categories that have fewer rows than this"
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
    classes: Annotated[tuple[Any, ...] | None, BeforeValidator(as_list)] = _option(
        None, "data", "keep only these labels, as in 2,6"
    )
    train_size: Count | None = _option(None, "data", "the first N kept rows train, the rest test")
    test_data: Source = _option(None, "data", "test rows, in any form that --data takes")
    test_fraction: Fraction = _option(0.0, "data", "the share of rows held out at random")
    folds: Annotated[Annotated[int, Field(ge=2)] | Literal["sites"] | None, Word] = _extra(
        None,
        "data",
        "cross-validate: a number of folds within each node, or sites to leave one out",
    )
    preprocess: Annotated[Literal["unit-norm", "standardize", "max-abs", "none"] | None, Word] = (
        _option(None, "data", "unit-norm, standardize, max-abs or none (default: by the data)")
    )
    image_size: Count | None = _extra(
        None, "data", "the side that image files are scaled to (default: their own, at most 224)"
    )
    augment: bool = _extra(
        False, "data", "draw a Dataset's transforms afresh; shift and mirror a folder's images"
    )
    collate: Callable[..., object] | None = _extra(
        None, "python", "makes a batch of a Dataset's items"
    )
    sample_weight: object = _option(None, "python", "one weight for each training row")

    model: object = _option(
        "logistic",
        "model",
        "logistic, ridge, poisson, cox, mlp, or package.module:factory for a torch module",
    )
    formula: str | None = _extra(
        None, "model", "the outcome and the terms, as in 'sick ~ age * arm + bs(bmi, df=4) + site'"
    )
    costs: Annotated[Any, BeforeValidator(as_costs)] = _extra(
        None, "python", "a `Cost` for each node, in place of data and a model"
    )
    intercept: bool = _extra(True, "model", "whether a linear model has one (default: yes)")
    loss: object = _option(None, "model", "for a torch module: cross-entropy (default) or mse")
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
    penalty: Penalty | None = _extra(None, "python", "a penalty of your own, in place of l1")
    weighting: Annotated[Literal["sample", "node"], Word] = _option(
        "sample", "model", "sample: every row counts alike; node: every node does"
    )
    reference: Annotated[dict[str, str], BeforeValidator(as_references)] = _extra(
        {}, "model", "the value that a column's others are compared with (default: the first)"
    )
    robust: bool = _extra(False, "model", "sandwich standard errors; errors need --l2 0")
    cluster: str | None = _extra(
        None, "model", "errors that allow for rows that share a value of this column, or a site"
    )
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
    arguments: Annotated[dict[str, object], BeforeValidator(as_arguments)] = _extra(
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
    optimizer: Annotated[Any, BeforeValidator(named_or_code("optimizer", OPTIMIZERS))] = _extra(
        "sgd", "method", f"for a network: {', '.join(OPTIMIZERS)}; or package.module:factory"
    )
    momentum: Fraction | None = _extra(None, "method", "the optimizer's β (default: 0.9)")
    weight_decay: NonNegative | None = _extra(
        None, "method", "the optimizer's (default: 0; 0.01 for adamw)"
    )
    schedule: Annotated[Any, BeforeValidator(named_or_code("schedule", SCHEDULES))] = _extra(
        "constant",
        "method",
        "constant, or cosine: down to 0 at the last epoch; or package.module:factory",
    )
    warmup: NonNegative = _extra(0.0, "method", "the epochs over which the step rises from 0")
    batch_size: Count | None = _option(
        None, "method", "rows in a mini-batch (default: 1; 32 for a torch module; more if sparse)"
    )
    local_steps: Count = _extra(
        1, "method", "exchange only after this many steps, which divides the bytes sent by it"
    )
    shuffle: bool = _extra(
        False, "method", "for a torch module: take each row once a pass, in a new order"
    )
    epochs: Annotated[int, Field(ge=0)] | None = _option(
        None, "method", "most epochs (default: until converged or stalled; 10 if not convex)"
    )
    rounds: Annotated[int, Field(ge=0)] | None = _extra(
        None, "method", "most rounds; all of them are run, unless --tolerance is given"
    )
    init: Annotated[Any, BeforeValidator(as_start)] = _extra(
        None,
        "method",
        "start from the model in this run folder; in Python also from a result, or from an array: "
        "one z for all nodes, or a row for each",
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
    pin: Annotated[dict[str, str], BeforeValidator(as_pairs)] = _option(
        {}, "placement", "run a node on a host (an address or a Ray resource)"
    )
    start_timeout: Positive = _option(600.0, "placement", "seconds to wait for resources")
    hang_timeout: Positive = _option(600.0, "placement", "seconds until a silent actor is dead")
    max_recoveries: Annotated[int, Field(ge=0)] = _option(
        3, "placement", "times that dead actors are rebuilt"
    )

    out: Annotated[str | None, BeforeValidator(as_text)] = _option(
        None, "output", "the run folder, a path or URI (default: a new one in runs/)"
    )
    overwrite: bool = _option(False, "output", "replace the run that --out holds")
    checkpoint_every: Annotated[int, Field(ge=0)] | None = _option(
        None, "output", "epochs between checkpoints; 0: none (default: by time)"
    )
    tensorboard: bool = _extra(
        False, "output", "write the metrics to tensorboard/ in the run folder"
    )
    record: Names = _extra(
        (), "output", "keep these keys of the nodes' state, such as z, after every round"
    )
    on_epoch: Callable[..., object] | None = _extra(
        None, "python", "is called with each row of the metrics; it returns True to stop the run"
    )
    quiet: bool = _option(False, "output", "print nothing but errors")

    @pydantic.field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        return None if name is None else encoding_called(name)

    @pydantic.field_validator("ports")
    @classmethod
    def _known_ports(cls, ports: str | None) -> str | None:
        if ports is not None and not port_range(ports):
            raise InputError(f"--ports must be LOW-HIGH, such as 7000-7015; got {brief(ports)}.")
        return ports

    @pydantic.field_validator("model")
    @classmethod
    def _known_model(cls, model: object) -> object:
        if isinstance(model, str) and ":" not in model:
            if as_word(model) not in BUILT_IN_MODELS:
                raise unknown("model", model, [*BUILT_IN_MODELS, "package.module:factory"])
            return as_word(model)
        return model
