"""The checked options of a run, as given. `resolve.py` settles what they leave open."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, get_args

import pydantic

from pushsaga_ray import remote
from pushsaga_ray.arrays import Json
from pushsaga_ray.config.backends import BUILT_IN_MODELS, Kind, kind_of
from pushsaga_ray.config.compatibility import require_compatible
from pushsaga_ray.config.options import SCHEDULES, Options
from pushsaga_ray.config.parsing import port_range
from pushsaga_ray.errors import CHOICES, InputError, brief, flag, unknown
from pushsaga_ray.features import Feature
from pushsaga_ray.graphs import MOST_NODES
from pushsaga_ray.methods.catalog import METHODS, method_of
from pushsaga_ray.methods.method import Method
from pushsaga_ray.models.families import Family
from pushsaga_ray.text import read_toml

if TYPE_CHECKING:
    from pushsaga_ray.data.formula.syntax import Formula

NETWORK_EPOCHS = 10
PYTHON_OBJECT = "<python object>"
"""Stands in config.toml for a value that was an array, a graph or a module."""
_BULKY = ("data", "test_data", "sample_weight", "topology", "init")


class Settings(Options):
    """Every option of a run. `None` means that the default depends on the data or the model.

    >>> Settings.create(topology="ring", l2=0).is_preconditioned
    True
    """

    @classmethod
    def create(cls, config: str | os.PathLike[str] | None = None, /, **options: object) -> Self:
        """Settings from an optional TOML file and from options, which override it."""
        stored = read_toml(Path(config)) if config is not None else {}
        if {"data", "shards"} & options.keys():
            stored = {k: v for k, v in stored.items() if k not in ("data", "shards")}
        values: Json = stored | options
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

    def replace(self, **options: object) -> Self:
        return self.create(
            **{name: getattr(self, name) for name in self.model_fields_set} | options
        )

    def require_warmup_within_run(self) -> None:
        """For a new run only: a stored one may have a longer warm-up, and still opens."""
        epochs = NETWORK_EPOCHS if self.epochs is None else self.epochs
        if self.warmup > epochs and (self.rounds is None or self.epochs is not None):
            raise InputError(
                f"--warmup is {self.warmup:g} epochs, but the run has only {epochs}, so the step "
                "would never reach its full length. Shorten it, or raise --epochs."
            )

    def stored(self) -> Json:
        """The values for config.toml: what repeats the run, without where it went."""
        fields = type(self).model_fields
        return {
            name: _without_secrets(value) if _is_plain(value) else PYTHON_OBJECT
            for name, value in self
            if value is not None and name not in ("out", "overwrite", "quiet", "address")
            if not (
                fields[name].json_schema_extra
                and _is_plain(value)
                and value == fields[name].default
            )
        }

    @property
    def method(self) -> Method:
        method = method_of(self.algorithm)
        return method.with_arguments(**self.arguments) if self.arguments else method

    @property
    def source(self) -> Any:
        """`data`, with its default."""
        is_given = any(v is not None for v in (self.data, self.shards, self.costs))
        return self.data if is_given else "digits"

    @property
    def terms(self) -> "Formula | None":
        """What `formula` says."""
        if self.formula is None:
            return None
        from pushsaga_ray.data.formula.syntax import formula_of

        return formula_of(self.formula)

    @property
    def is_cox(self) -> bool:
        return Feature.EVENTS in self.kind.features

    @property
    def is_study(self) -> bool:
        """Whether it is a model for inference, and not only for prediction."""
        return self.is_convex and bool(self.formula or self.is_cox or not self.is_penalized)

    @property
    def has_site_files(self) -> bool:
        """Whether `shards` names files, which only their nodes may open."""
        return self.shards is not None and isinstance(self.shards[0], str)

    @property
    def is_open(self) -> bool:
        """Whether no limit on its length is given."""
        return self.epochs is None and self.rounds is None

    @property
    def is_on_trees(self) -> bool:
        return Feature.TREES in self.method.features

    @property
    def kind(self) -> Kind:
        return kind_of(self)

    @property
    def port_range(self) -> range | None:
        return None if self.ports is None else port_range(self.ports)

    @property
    def is_torch(self) -> bool:
        return Feature.MODULE in self.kind.features

    @property
    def is_convex(self) -> bool:
        return Feature.CONVEX in self.kind.features

    @property
    def family(self) -> Family | None:
        """Of a regression with a linear predictor."""
        return self.kind.family

    @property
    def classifies(self) -> bool:
        return self.kind.classifies

    @property
    def is_penalized(self) -> bool:
        return bool(self.l1 or self.penalty) or self.l2 != 0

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
        is_left_to_us |= self.is_on_trees and self.step_size == "auto"
        may_be = self.is_convex and self.is_exact and (not self.penalty or self.penalty.has_metric)
        has_schedule = self.rounds is not None and (self.warmup or self.schedule != "constant")
        return is_left_to_us and may_be and not has_schedule and self.local_steps == 1

    def watched(self) -> Self:
        """For whoever reads each row of metrics as it comes, and so needs its gap at once."""
        has_optimum = self.is_convex and not self.has_site_files and not (self.l1 or self.penalty)
        optimum = has_optimum if self.optimum is None else self.optimum
        return self.model_copy(update={"on_epoch": None, "optimum": optimum})

    def without_data(self) -> Self:
        """With nothing that holds rows."""
        objects = [name for name in _BULKY if not isinstance(getattr(self, name), str | None)]
        objects += ["shards"] * (self.shards is not None and not self.has_site_files)
        return self.model_copy(update=dict.fromkeys(objects, PYTHON_OBJECT))

    @pydantic.model_validator(mode="before")
    @classmethod
    def _with_recipe(cls, given: Json) -> Json:
        """A network with local steps gets the method that works best with them. A step that is
        given is one for plain SGD, so momentum comes only with the automatic step.
        """
        if "local_steps" not in given or "algorithm" in given:
            return given
        options = Options(**given)
        features = kind_of(options).features
        if options.local_steps == 1 or Feature.NETWORK not in features:
            return given
        has_momentum = Feature.MODULE in features and options.step_size == "auto"
        return {"algorithm": "saddopt", "optimizer": "momentum" if has_momentum else "sgd"} | given

    @pydantic.model_validator(mode="after")
    def _fit_together(self) -> Self:
        require_compatible(self)
        return self


MAY_CHANGE_ON_RESUME = frozenset(
    {
        "epochs",
        "rounds",
        "tolerance",
        "checkpoint_every",
        "quiet",
        "data",
        "shards",
        "test_data",
        "topology",
    }
    | {"tensorboard", "on_epoch", "reference", "robust", "folds"}
    | {name for name, field in Settings.model_fields.items() if field.title == "placement"}
)
"""The data and the graph may have moved; their content is checked against the checkpoint."""


def _choices(annotation: object) -> set[object]:
    if annotation is bool or isinstance(annotation, str):
        return {annotation is bool or annotation}
    return set().union(*map(_choices, get_args(annotation)))


CHOICES.update({name: _choices(field.annotation) for name, field in Settings.model_fields.items()})
CHOICES.update(model={*BUILT_IN_MODELS}, algorithm={*METHODS})


def check_keys(options: Mapping[str, object]) -> None:
    for name in options:
        if name not in Settings.model_fields:
            raise unknown("option", name, Settings.model_fields)


def fixed_on_resume(option: str, run: str, words: str) -> InputError:
    """The error for a flag that a resumed run cannot change. `words` are those to start anew."""
    return InputError(
        f"{option} cannot change in a resumed run. Start a new one with: "
        f"pushsaga run {run}/config.toml {words}"
    )


def _without_secrets(value: object) -> object:
    if isinstance(value, list):
        return [_without_secrets(item) for item in value]
    is_uri = isinstance(value, str) and remote.is_uri(value)
    return remote.without_secrets(str(value)) if is_uri else value


def _is_plain(value: object) -> bool:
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
    needs = ", or ".join(dict.fromkeys(e["msg"].removeprefix("Input should be ") for e in related))
    verb = "must be " if first["msg"].startswith("Input should be") else "is wrong: "
    return InputError(f"{flag(name)} {verb}{needs}; got {brief(first['input'])}.")
