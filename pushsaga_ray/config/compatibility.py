"""What goes with what. These tables make the refusals, and a page of the manual."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from pushsaga_ray.config.options import OPTIMIZERS
from pushsaga_ray.errors import InputError
from pushsaga_ray.features import Feature
from pushsaga_ray.text import fold

if TYPE_CHECKING:
    from pushsaga_ray.config.settings import Settings

Test = Callable[["Settings"], object]


class Need(NamedTuple):
    """Options that need something of the model or the method. `{s}` is the settings."""

    options: str
    is_given: Test
    features: set[Feature]
    message: str
    is_for_training: bool = False
    """Whether settings that only describe a model, or the shared part of a sweep, may lack it."""


_OF_ROWS = (
    *("data", "shards", "test_data", "target", "classes", "sample_weight", "weights", "drop"),
    *("class_weight", "train_size", "test_fraction", "min_cell", "folds"),
)


def _names_rows(s: "Settings") -> bool:
    values = (value for name, value in s if name in _OF_ROWS)
    is_given = any(not isinstance(v, int | float | tuple | None) or v for v in values)
    return is_given or s.model != "logistic" or s.partition != "iid"


NEEDS = (
    Need(
        "--data, --shards, --model, --partition",
        _names_rows,
        {Feature.ROWS},
        "costs take the place of data and a model. Leave out data, shards, model, partition, and "
        "the options that choose or weigh rows.",
    ),
    Need(
        "--no-intercept",
        lambda s: not s.intercept and s.costs is None,
        {Feature.CONVEX},
        "--no-intercept is for linear models.",
    ),
    Need(
        "--algorithm tree-saga",
        lambda s: s.is_on_trees,
        {Feature.SMOOTH},
        "tree-saga is for linear models and for costs of your own. For a network, use "
        "--algorithm sgp, saddopt or push-saga.",
    ),
    Need(
        "--offset, --exposure",
        lambda s: (s.offset, s.exposure) != (None, None),
        {Feature.CONVEX},
        "--offset and --exposure are for linear models, not for networks.",
    ),
    Need(
        "--min-cell",
        lambda s: s.min_cell,
        {Feature.COMPILED},
        "--min-cell is not for a torch module, which can keep in its buffers whatever it sees.",
    ),
    Need(
        "--folds sites",
        lambda s: s.folds == "sites",
        {Feature.COMPILED},
        "--folds sites is not for a torch module, whose buffers would see the site that is left "
        "out. Give a number of folds.",
    ),
    Need(
        "--nodes above 1",
        lambda s: s.nodes not in (None, 1),
        {Feature.MANY_NODES},
        "{s.algorithm} runs on one node. On {s.nodes} nodes, use "
        "--algorithm {s.method.directed_twin}.",
    ),
    Need(
        "--loss, --device",
        lambda s: s.loss is not None or s.device != "cpu",
        {Feature.MODULE},
        "--loss and --device apply to torch modules only.",
    ),
    Need(
        "--step-size theory",
        lambda s: s.step_size == "theory",
        {Feature.BOUNDED},
        "--step-size theory needs a convex model: logistic or ridge. Use --step-size auto.",
    ),
    Need(
        "--optimum",
        lambda s: s.optimum,
        {Feature.CONVEX},
        "Only linear models have an F*. Leave out --optimum or, if a config sets it, pass "
        "--no-optimum.",
    ),
    Need(
        "--tolerance",
        lambda s: s.tolerance,
        {Feature.CONVEX},
        "Only linear models stop at a tolerance. Give --epochs and, if a config sets one, "
        "--tolerance 0.",
    ),
    Need(
        "--optimizer, --weight-decay",
        lambda s: s.has_optimizer,
        {Feature.NETWORK},
        "--optimizer, --weight-decay and torch's schedulers are for networks. A convex model has "
        "--l2.",
    ),
    Need(
        "--optimizer, --weight-decay",
        lambda s: s.has_optimizer,
        {Feature.FIXED_ROUND},
        "{s.method.title} makes its own step, so it takes no optimizer. Use --algorithm sgp, "
        "saddopt or push-saga.",
    ),
    Need(
        "--local-steps",
        lambda s: s.local_steps > 1,
        {Feature.FIXED_ROUND},
        "{s.method.title} has a round of its own, so it takes no --local-steps. Use --algorithm "
        "sgp, saddopt or push-saga.",
    ),
    Need(
        "--augment",
        lambda s: s.augment,
        {Feature.FRESH_ROWS},
        "--augment changes the rows in every round, which breaks the finite sum that "
        "{s.method.title} relies on. Use --algorithm saddopt or --algorithm sgp.",
    ),
    Need(
        "--augment, --shuffle, --evaluate-rows, collate",
        lambda s: s.augment or s.shuffle or s.evaluate_rows or s.collate,
        {Feature.MODULE},
        "--augment, --shuffle, --evaluate-rows and collate apply to torch modules only.",
    ),
    Need(
        "--precondition on",
        lambda s: s.precondition == "on",
        {Feature.CONVEX, Feature.EXACT},
        "--precondition on needs a convex model, an exact method such as push-saga, no "
        "--step-decay, and --loss-protection on lossy links.",
    ),
    Need(
        "--l1, penalty",
        lambda s: s.l1 or s.penalty,
        {Feature.CONVEX, Feature.PROXIMAL},
        "--l1 needs a linear model, and a built-in method that tracks the gradient, such as "
        "push-saga.",
    ),
    Need(
        "--formula, --cluster",
        lambda s: s.formula is not None or s.cluster,
        {Feature.CONVEX},
        "--formula and --cluster are for linear models.",
    ),
    Need(
        "--event, --strata",
        lambda s: s.event or s.strata or (s.terms and (s.terms.event or s.terms.strata)),
        {Feature.EVENTS},
        "--event, --strata and Surv() are for --model cox.",
    ),
    Need(
        "--reference, --robust",
        lambda s: s.reference or s.robust,
        {Feature.CONVEX},
        "--reference and --robust are for the coefficients of a linear model.",
    ),
    Need(
        "--step-size auto",
        lambda s: s.step_size == "auto",
        {Feature.AUTOMATIC_STEP},
        "{s.method.title} has no automatic step, since its class does not define "
        "`automatic_step(self, facts)`. Give a number, as in --step-size 0.1.",
        True,
    ),
    Need(
        "--step-size theory",
        lambda s: s.step_size == "theory",
        {Feature.FIXED_ROUND},
        "--step-size theory is the bound of Push-SAGA's theorem, which does not cover "
        "{s.method.title}. Give a number.",
        True,
    ),
    Need(
        "--update atc",
        lambda s: s.update == "atc",
        {Feature.FIXED_ROUND},
        "--update atc reorders the built-in round, but {s.method.title} has a round of its own. "
        "Leave it out.",
        True,
    ),
)


def _shares_a_role(s: "Settings") -> bool:
    roles = {fold(name) for name in (s.offset, s.exposure, s.weights, s.event) if name}
    return any(fold(name) in roles for name in (s.target or "", *s.drop, *s.categorical))


def _contradicts_formula(s: "Settings") -> bool:
    pairs = [(s.target, s.terms.target), (s.event, s.terms.event)] if s.terms else []
    return any(given and own and fold(given) != fold(own) for given, own in pairs)


def _is_late(s: "Settings") -> bool:
    return s.link_delay > 0 or s.node_use < 1


CONFLICTS: dict[str, Test] = {
    "Give --data or --shards, not both.": lambda s: s.shards is not None and s.data is not None,
    "--train-size counts pooled rows. With --shards, use --test-fraction.": lambda s: (
        s.shards and s.train_size
    ),
    "--partition splits pooled rows; --shards are split already. Leave it out.": lambda s: (
        s.shards and s.partition != "iid"
    ),
    "sample_weight needs pooled data. With shards, name a column with --weights.": lambda s: (
        s.shards and s.sample_weight is not None
    ),
    "Give --weights or sample_weight, not both.": lambda s: (
        s.weights is not None and s.sample_weight is not None
    ),
    "A column of --offset, --exposure, --weights or --event cannot also be the label, "
    "dropped or categorical.": _shares_a_role,
    "--formula names the outcome. Leave out --target and --event.": _contradicts_formula,
    "--formula takes the columns that it names. Leave out --drop.": lambda s: s.formula and s.drop,
    "--model cox needs the time as --target, and --event.": lambda s: (
        s.is_cox
        and not (
            (s.target or (s.terms and s.terms.target)) and (s.event or (s.terms and s.terms.event))
        )
    ),
    "A Cox model keeps each stratum on one node, and has no classes. Leave out "
    "--partition, --classes and --preprocess unit-norm.": lambda s: (
        s.is_cox and (s.partition != "iid" or s.classes or s.preprocess == "unit-norm")
    ),
    "--min-cell guards rows that stay at their sites, so it needs --shards.": lambda s: (
        s.min_cell and s.shards is None
    ),
    "--min-cell allows no batch of fewer than {s.min_cell} rows. Raise --batch-size.": lambda s: (
        (s.batch_size or s.min_cell) < s.min_cell
    ),
    "--folds sites leaves out one of the --shards at a time. With --data, give a number of "
    "folds.": lambda s: s.folds == "sites" and s.shards is None,
    "The differences between folds would show what --min-cell withholds. Use --folds "
    "sites.": lambda s: s.min_cell and isinstance(s.folds, int),
    "Give only one of --train-size, --test-data and --test-fraction.": lambda s: (
        bool(s.train_size) + (s.test_data is not None) + bool(s.test_fraction) > 1
    ),
    "--tolerance 0 never stops. Give --epochs too.": lambda s: (
        s.is_convex and s.tolerance == 0 and s.is_open
    ),
    "A decaying step converges slowly. Give --epochs or --tolerance with --step-decay.": lambda s: (
        s.is_convex and s.step_decay != "none" and s.is_open and s.tolerance is None
    ),
    "--momentum needs --optimizer momentum or adamw.": lambda s: (
        s.momentum is not None and s.optimizer not in OPTIMIZERS[1:]
    ),
    "An optimizer of your own sets its own weight decay. Leave out --weight-decay.": lambda s: (
        s.weight_decay is not None and s.optimizer not in OPTIMIZERS
    ),
    "--schedule and --warmup need --epochs.": lambda s: (
        s.is_convex and s.is_open and (s.warmup or s.schedule != "constant")
    ),
    "--step-size theory, --schedule and --warmup are for the plain method. Leave out "
    "--precondition on.": lambda s: (
        s.precondition == "on" and (s.step_size == "theory" or s.warmup or s.schedule != "constant")
    ),
    "--precondition on needs a penalty whose `has_metric` is true.": lambda s: (
        s.precondition == "on" and s.penalty and not s.penalty.has_metric
    ),
    "--local-steps is for the plain method on a smooth objective. Leave out --precondition on, "
    "--l1 and --step-size theory.": lambda s: (
        s.local_steps > 1
        and (s.precondition == "on" or s.l1 or s.penalty or s.step_size == "theory")
    ),
    "Give --l1 or penalty, not both.": lambda s: s.l1 and s.penalty,
    "With --l1 there is no solver for F*; the gap is bounded instead. Leave out --optimum or, if "
    "a config sets it, pass --no-optimum.": lambda s: (s.l1 or s.penalty) and s.optimum,
    "--link-burst groups the losses of --link-loss. Give that too.": lambda s: (
        s.link_burst and not s.link_loss
    ),
    "--link-burst must be at least {shortest_burst:.4g}, which independent losses have at this "
    "--link-loss.": lambda s: (s.link_burst or math.inf) < 1 / (1 - s.link_loss) - 5e-4,
    "--link-delay and --node-use need running sums. Leave out --no-loss-protection.": lambda s: (
        _is_late(s) and not s.loss_protection
    ),
    "--compress sends differences, so a receiver must hear every message in its round. It cannot "
    "go with --link-loss, --link-use, --link-delay or --node-use.": lambda s: (
        s.compress != "none" and (_is_late(s) or s.link_loss or s.link_use < 1)
    ),
    "tree-saga sends the newest values whole, and keeps the last that a node heard. It cannot go "
    "with --compress, --link-delay, --node-use or --no-loss-protection.": lambda s: (
        s.is_on_trees and (s.compress != "none" or _is_late(s) or not s.loss_protection)
    ),
    "--reference moves a category into the intercept. Leave out --no-intercept.": lambda s: (
        s.reference and not s.intercept and not s.formula
    ),
    "--actors none runs without Ray, so it cannot use --address or --pin.": lambda s: (
        s.actors == "none" and (s.address or s.pin)
    ),
}
"""Options that exclude one another, or need one another, whatever the model and the method."""

NEED_POOLED_ROWS: dict[str, Test] = {
    "--partition deals out rows that the driver holds. Of {data}, each node reads a run of "
    "consecutive rows. Leave it out.": lambda s: s.partition != "iid",
    "A Cox model needs each stratum on one node. In place of {data}, give one file, or a file for "
    "each site with --shards.": lambda s: s.is_cox,
    "--train-size counts rows that the driver holds. With {data}, use --test-fraction or "
    "--test-data.": lambda s: s.train_size,
    "sample_weight needs rows that the driver holds. With {data}, name a column with "
    "--weights.": lambda s: s.sample_weight is not None,
}


def require_fit_for_parts(s: "Settings") -> None:
    for message in (message for message, holds in NEED_POOLED_ROWS.items() if holds(s)):
        raise InputError(message.format(data="a folder, a glob, a URI or a Ray Dataset"))


def require_compatible(s: "Settings", to_train: bool = False) -> None:
    offered = s.kind.features | s.method.features - ({Feature.EXACT} if not s.is_exact else set())
    needs = (need for need in NEEDS if to_train or not need.is_for_training)
    messages = [need.message for need in needs if need.is_given(s) and need.features - offered]
    for message in messages + [message for message, holds in CONFLICTS.items() if holds(s)]:
        raise InputError(message.format(s=s, shortest_burst=1 / (1 - s.link_loss)))
