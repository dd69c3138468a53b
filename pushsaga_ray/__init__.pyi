# Written by `make generate`, from config/options.py.
from collections.abc import Callable, Collection, Iterable, Sequence
from os import PathLike
from typing import Literal

from pushsaga_ray.analysis import theory as theory
from pushsaga_ray.api import compare as compare
from pushsaga_ray.api import load as load
from pushsaga_ray.checks import check_method as check_method
from pushsaga_ray.config.settings import Settings as Settings
from pushsaga_ray.costs.cost import Cost as Cost
from pushsaga_ray.errors import InputError as InputError
from pushsaga_ray.errors import Interrupted as Interrupted
from pushsaga_ray.errors import PushSagaError as PushSagaError
from pushsaga_ray.errors import RunError as RunError
from pushsaga_ray.graphs.build import make_graph as make_graph
from pushsaga_ray.graphs.graph import Graph as Graph
from pushsaga_ray.graphs.spectrum import graph_constants as graph_constants
from pushsaga_ray.methods.facts import Facts as Facts
from pushsaga_ray.methods.method import Method as Method
from pushsaga_ray.methods.penalty import Penalty as Penalty
from pushsaga_ray.mixing.compressors import Compressor as Compressor
from pushsaga_ray.mixing.requests import average as average
from pushsaga_ray.mixing.requests import pull as pull
from pushsaga_ray.mixing.requests import push as push
from pushsaga_ray.models.families import Family as Family
from pushsaga_ray.paper.reproduce import reproduce as reproduce
from pushsaga_ray.reports.report import report as report
from pushsaga_ray.results.model import Model as Model
from pushsaga_ray.results.result import Result as Result
from pushsaga_ray.scikit import PushSAGAClassifier as PushSAGAClassifier
from pushsaga_ray.scikit import PushSAGARegressor as PushSAGARegressor
from pushsaga_ray.tuning.result import SweepResult
from pushsaga_ray.tuning.trainable import Trainable as Trainable
from pushsaga_ray.tuning.trainable import trainable as trainable

__version__: str

def run(
    config: str | PathLike[str] | None = None,
    /,
    *,
    data: object = None,
    shards: str | PathLike[str] | Sequence[object] | None = None,
    target: str | int | None = None,
    drop: str | Iterable[object] = (),
    categorical: str | Iterable[object] = (),
    missing: str | Iterable[object] = (),
    complete_rows: bool = False,
    offset: str | None = None,
    exposure: str | None = None,
    weights: str | None = None,
    event: str | None = None,
    strata: str | Iterable[object] = (),
    class_weight: object = None,
    min_cell: int = 0,
    min_count: int = 1,
    header: bool | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    exact_text: bool = False,
    reading: Literal[1, 2, 3] | None = None,
    classes: str | Iterable[object] | None = None,
    train_size: int | None = None,
    test_data: object = None,
    test_fraction: float = 0.0,
    folds: int | Literal["sites"] | None = None,
    preprocess: Literal["unit-norm", "standardize", "max-abs", "none"] | None = None,
    image_size: int | None = None,
    augment: bool = False,
    collate: Callable[..., object] | None = None,
    sample_weight: object = None,
    model: object = "logistic",
    formula: str | None = None,
    costs: Iterable[Cost] | None = None,
    intercept: bool = True,
    loss: object = None,
    task: Literal["classification", "regression"] | None = None,
    hidden: int = 64,
    activation: Literal["sigmoid", "relu"] = "sigmoid",
    l2: float | None = None,
    l1: float = 0.0,
    penalty: object | None = None,
    weighting: Literal["sample", "node"] = "sample",
    reference: str | Collection[object] = {},
    robust: bool = False,
    cluster: str | None = None,
    dtype: Literal["float64", "float32"] | None = None,
    device: str = "cpu",
    nodes: int | None = None,
    topology: object = "exponential",
    undirected: bool = False,
    partition: str = "iid",
    link_use: float = 1.0,
    link_loss: float = 0.0,
    loss_protection: bool = True,
    link_burst: float | None = None,
    link_delay: int = 0,
    node_use: float = 1.0,
    compress: object = "none",
    algorithm: object = "push-saga",
    arguments: str | Collection[object] = {},
    update: Literal["cta", "atc"] = "cta",
    precondition: Literal["auto", "on", "off"] = "auto",
    step_size: float | Literal["auto", "theory"] = "auto",
    step_decay: float | Literal["none", "auto"] = "none",
    optimizer: object = "sgd",
    momentum: float | None = None,
    weight_decay: float | None = None,
    schedule: object = "constant",
    warmup: float = 0.0,
    batch_size: int | None = None,
    local_steps: int = 1,
    shuffle: bool = False,
    epochs: int | None = None,
    rounds: int | None = None,
    init: object = None,
    tolerance: float | None = None,
    evaluate_rows: int | None = None,
    evaluate_every: int | None = None,
    optimum: bool | None = None,
    seed: int = 0,
    actors: int | Literal["per-node", "none", "auto"] = "per-node",
    transport: Literal["refs", "direct"] | None = None,
    ports: str | None = None,
    threads: int | None = None,
    address: str | None = None,
    cpus_per_actor: float | None = None,
    pin: str | Collection[object] = {},
    start_timeout: float = 600.0,
    hang_timeout: float = 600.0,
    max_recoveries: int = 3,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    checkpoint_every: int | None = None,
    tensorboard: bool = False,
    record: str | Iterable[object] = (),
    on_epoch: Callable[..., object] | None = None,
    quiet: bool = False,
) -> Result:
    """Train one model over a network.

    >>> result = run(data="digits", nodes=8, topology="ring-plus:0.3", actors="none", quiet=True)
    >>> result.status
    'converged'

    A run that stalls or diverges returns too, and its `message` says what to try. Ctrl-C raises
    `Interrupted`, a KeyboardInterrupt that carries the result so far.

    Keyword Args:
        data: digits (default), mnist, fashion-mnist, cifar10; a folder of IDX files, or of images,
            with a sub-folder a class; a folder, a glob or a URI of Parquet or CSV files; or a CSV,
            Parquet, Excel, Stata, SPSS, SAS, ARFF, LIBSVM or .npz file
        shards: a glob, in place of --data: one file a node, opened by that node alone; in Python
            also a list with each node's (X, y) or DataFrame
        target: the label column of a table
        drop: columns to leave out, such as ids
        categorical: columns whose numbers are categories
        missing: further spellings of an empty cell
        complete_rows: leave out the rows that have an empty cell
        offset: a column that is added to the linear predictor
        exposure: a column whose logarithm is added to it
        weights: a column of the rows' weights
        event: for cox: the column that is 1 for an event, and 0 for a censored time
        strata: for cox: columns whose values have baseline hazards of their own, as sites do
        class_weight: balanced: every class counts alike; or LABEL=WEIGHT pairs, as in yes=5
        min_cell: with --shards: a site sends no value or count of fewer rows (default: off)
        min_count: pool a column's categories that have fewer rows than this
        header: whether a table has a header (default: detect)
        sheet: of a workbook, by name or number
        encoding: of text files that are not Unicode, such as cp1251 (default: detect)
        date_order: dmy or mdy: how 01/02/2024 is read (default: as the other dates show)
        exact_text: keep labels and categories such as Male, male apart
        reading: the edition of the rules that data is read by (default: the latest)
        classes: keep only these labels, as in 2,6
        train_size: the first N kept rows train, the rest test
        test_data: test rows, in any form that --data takes
        test_fraction: the share of rows held out at random
        folds: cross-validate: a number of folds within each node, or sites to leave one out
        preprocess: unit-norm, standardize, max-abs or none (default: by the data)
        image_size: the side that image files are scaled to (default: their own, at most 224)
        augment: draw a Dataset's transforms afresh; shift and mirror a folder's images
        collate: makes a batch of a Dataset's items
        sample_weight: one weight for each training row
        model: logistic, ridge, poisson, cox, mlp, or package.module:factory for a torch module
        formula: the outcome and the terms, as in 'sick ~ age * arm + bs(bmi, df=4) + site'
        costs: a `Cost` for each node, in place of data and a model
        intercept: whether a linear model has one (default: yes)
        loss: for a torch module: cross-entropy (default) or mse
        task: for a torch module with a loss of its own (default: by the loss)
        hidden: hidden units of mlp
        activation: of mlp: sigmoid or relu
        l2: μ in mean loss + μ/2 ‖z‖² (default: 1/rows, 0.01 on digits, 0 if not convex)
        l1: λ in λ‖z‖₁, which sets coefficients to 0; with --l2 0, the lasso
        penalty: a penalty of your own, in place of l1
        weighting: sample: every row counts alike; node: every node does
        reference: the value that a column's others are compared with (default: the first)
        robust: sandwich standard errors; errors need --l2 0
        cluster: errors that allow for rows that share a value of this column, or a site
        dtype: float64 (default if convex) or float32
        device: for a torch module: cpu or cuda
        nodes: number of nodes (default: 8, or as many as the graph or shards have)
        topology: exponential, ring, ring-plus:FRACTION, geometric[:RADIUS], random:P, complete,
            grid, star, one-peer; or a file: an edge list, a matrix, GraphML, GML, DOT, Matrix
            Market or KONECT
        undirected: make every link of the topology two-way
        partition: iid, contiguous, uneven, by-label or dirichlet:A
        link_use: probability that a link is used in a round
        link_loss: simulated probability of losing a message
        loss_protection: recover lost mass with running sums
        link_burst: the mean length of a run of losses, in rounds (default: independent)
        link_delay: simulated: each message is 0 to this many rounds late
        node_use: simulated probability that a node is awake in a round
        compress: none, int16, int8, int4, top-k:FRACTION; or package.module:Name for your own
        algorithm: push-saga, push-svrg, saddopt, sgp, addopt, gp, gt-saga, dsgt, dsgd, saga, sgd,
            push-pull, ab-saga, push-sarah, extra, nids, apd, tree-saga; or package.module:Name for
            your own
        arguments: for the constructor of the algorithm's class, as in beta=0.9
        update: cta: mix, then step (Algorithm 1); atc: step, then mix (default: cta; by the graph
            if preconditioned)
        precondition: use the curvature, to need far fewer rounds: on, off, or auto (on for a convex
            model and an exact method, unless --step-size, --batch-size or --epochs is given)
        step_size: a number, auto or theory
        step_decay: none, auto, or the epochs after which the step has halved
        optimizer: for a network: sgd, momentum, adamw; or package.module:factory
        momentum: the optimizer's β (default: 0.9)
        weight_decay: the optimizer's (default: 0; 0.01 for adamw)
        schedule: constant, or cosine: down to 0 at the last epoch; or package.module:factory
        warmup: the epochs over which the step rises from 0
        batch_size: rows in a mini-batch (default: 1; 32 for a torch module; more if sparse)
        local_steps: exchange only after this many steps, which divides the bytes sent by it
        shuffle: for a torch module: take each row once a pass, in a new order
        epochs: most epochs (default: until converged or stalled; 10 if not convex)
        rounds: most rounds; all of them are run, unless --tolerance is given
        init: start from the model in this run folder; in Python also from a result, or from an
            array: one z for all nodes, or a row for each
        tolerance: stop at this gap; 0: never (default: 1e-12, relative for ridge; 0 with --epochs)
        evaluate_rows: for a torch module: a node's rows that measure the objective (default: all)
        evaluate_every: epochs between passes over all rows, each a row of metrics.csv (default: 1;
            about ten rounds if preconditioned)
        optimum: solve for F*, to report the gap (default: yes, but not with --shards)
        seed: decides every random draw
        actors: per-node, a number, none (no Ray) or auto
        transport: refs (default) or direct; --actors auto chooses unless given
        ports: LOW-HIGH: where --transport direct listens (default: any free port)
        threads: threads an actor (default: its CPUs)
        address: a running Ray cluster: HOST:PORT or auto
        cpus_per_actor: CPUs that each actor declares (default: an equal share)
        pin: run a node on a host (an address or a Ray resource)
        start_timeout: seconds to wait for resources
        hang_timeout: seconds until a silent actor is dead
        max_recoveries: times that dead actors are rebuilt
        out: the run folder, a path or URI (default: a new one in runs/)
        overwrite: replace the run that --out holds
        checkpoint_every: epochs between checkpoints; 0: none (default: by time)
        tensorboard: write the metrics to tensorboard/ in the run folder
        record: keep these keys of the nodes' state, such as z, after every round
        on_epoch: is called with each row of the metrics; it returns True to stop the run
        quiet: print nothing but errors"""

def resume(
    folder: str | PathLike[str],
    /,
    *,
    data: object = None,
    shards: str | PathLike[str] | Sequence[object] | None = None,
    target: str | int | None = None,
    drop: str | Iterable[object] = (),
    categorical: str | Iterable[object] = (),
    missing: str | Iterable[object] = (),
    complete_rows: bool = False,
    offset: str | None = None,
    exposure: str | None = None,
    weights: str | None = None,
    event: str | None = None,
    strata: str | Iterable[object] = (),
    class_weight: object = None,
    min_cell: int = 0,
    min_count: int = 1,
    header: bool | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    exact_text: bool = False,
    reading: Literal[1, 2, 3] | None = None,
    classes: str | Iterable[object] | None = None,
    train_size: int | None = None,
    test_data: object = None,
    test_fraction: float = 0.0,
    folds: int | Literal["sites"] | None = None,
    preprocess: Literal["unit-norm", "standardize", "max-abs", "none"] | None = None,
    image_size: int | None = None,
    augment: bool = False,
    collate: Callable[..., object] | None = None,
    sample_weight: object = None,
    model: object = "logistic",
    formula: str | None = None,
    costs: Iterable[Cost] | None = None,
    intercept: bool = True,
    loss: object = None,
    task: Literal["classification", "regression"] | None = None,
    hidden: int = 64,
    activation: Literal["sigmoid", "relu"] = "sigmoid",
    l2: float | None = None,
    l1: float = 0.0,
    penalty: object | None = None,
    weighting: Literal["sample", "node"] = "sample",
    reference: str | Collection[object] = {},
    robust: bool = False,
    cluster: str | None = None,
    dtype: Literal["float64", "float32"] | None = None,
    device: str = "cpu",
    nodes: int | None = None,
    topology: object = "exponential",
    undirected: bool = False,
    partition: str = "iid",
    link_use: float = 1.0,
    link_loss: float = 0.0,
    loss_protection: bool = True,
    link_burst: float | None = None,
    link_delay: int = 0,
    node_use: float = 1.0,
    compress: object = "none",
    algorithm: object = "push-saga",
    arguments: str | Collection[object] = {},
    update: Literal["cta", "atc"] = "cta",
    precondition: Literal["auto", "on", "off"] = "auto",
    step_size: float | Literal["auto", "theory"] = "auto",
    step_decay: float | Literal["none", "auto"] = "none",
    optimizer: object = "sgd",
    momentum: float | None = None,
    weight_decay: float | None = None,
    schedule: object = "constant",
    warmup: float = 0.0,
    batch_size: int | None = None,
    local_steps: int = 1,
    shuffle: bool = False,
    epochs: int | None = None,
    rounds: int | None = None,
    init: object = None,
    tolerance: float | None = None,
    evaluate_rows: int | None = None,
    evaluate_every: int | None = None,
    optimum: bool | None = None,
    seed: int = 0,
    actors: int | Literal["per-node", "none", "auto"] = "per-node",
    transport: Literal["refs", "direct"] | None = None,
    ports: str | None = None,
    threads: int | None = None,
    address: str | None = None,
    cpus_per_actor: float | None = None,
    pin: str | Collection[object] = {},
    start_timeout: float = 600.0,
    hang_timeout: float = 600.0,
    max_recoveries: int = 3,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    checkpoint_every: int | None = None,
    tensorboard: bool = False,
    record: str | Iterable[object] = (),
    on_epoch: Callable[..., object] | None = None,
    quiet: bool = False,
) -> Result:
    """Go on with a stored run: to its end, for more `epochs`, or under another placement."""

def sweep(
    config: str | PathLike[str] | None = None,
    /,
    *,
    samples: int | None = None,
    large: bool | None = None,
    early_stopping: bool | None = None,
    metric: str | None = None,
    data: object = None,
    shards: object = None,
    target: object = None,
    drop: object = (),
    categorical: object = (),
    missing: object = (),
    complete_rows: object = False,
    offset: object = None,
    exposure: object = None,
    weights: object = None,
    event: object = None,
    strata: object = (),
    class_weight: object = None,
    min_cell: object = 0,
    min_count: object = 1,
    header: object = None,
    sheet: object = None,
    encoding: object = None,
    date_order: object = None,
    exact_text: object = False,
    reading: object = None,
    classes: object = None,
    train_size: object = None,
    test_data: object = None,
    test_fraction: object = 0.0,
    folds: object = None,
    preprocess: object = None,
    image_size: object = None,
    augment: object = False,
    collate: object = None,
    sample_weight: object = None,
    model: object = "logistic",
    formula: object = None,
    costs: object = None,
    intercept: object = True,
    loss: object = None,
    task: object = None,
    hidden: object = 64,
    activation: object = "sigmoid",
    l2: object = None,
    l1: object = 0.0,
    penalty: object = None,
    weighting: object = "sample",
    reference: object = {},
    robust: object = False,
    cluster: object = None,
    dtype: object = None,
    device: object = "cpu",
    nodes: object = None,
    topology: object = "exponential",
    undirected: object = False,
    partition: object = "iid",
    link_use: object = 1.0,
    link_loss: object = 0.0,
    loss_protection: object = True,
    link_burst: object = None,
    link_delay: object = 0,
    node_use: object = 1.0,
    compress: object = "none",
    algorithm: object = "push-saga",
    arguments: object = {},
    update: object = "cta",
    precondition: object = "auto",
    step_size: object = "auto",
    step_decay: object = "none",
    optimizer: object = "sgd",
    momentum: object = None,
    weight_decay: object = None,
    schedule: object = "constant",
    warmup: object = 0.0,
    batch_size: object = None,
    local_steps: object = 1,
    shuffle: object = False,
    epochs: object = None,
    rounds: object = None,
    init: object = None,
    tolerance: object = None,
    evaluate_rows: object = None,
    evaluate_every: object = None,
    optimum: object = None,
    seed: object = 0,
    actors: object = "per-node",
    transport: object = None,
    ports: object = None,
    threads: object = None,
    address: object = None,
    cpus_per_actor: object = None,
    pin: object = {},
    start_timeout: object = 600.0,
    hang_timeout: object = 600.0,
    max_recoveries: object = 3,
    out: object = None,
    overwrite: object = False,
    checkpoint_every: object = None,
    tensorboard: object = False,
    record: object = (),
    on_epoch: object = None,
    quiet: object = False,
) -> SweepResult:
    """Search over any options of `run`: a list is a grid, {"loguniform": [a, b]} a distribution."""
