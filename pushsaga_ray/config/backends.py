"""The one place that asks what kind of model a run has. A function describes each kind."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

from pushsaga_ray.arrays import Array
from pushsaga_ray.errors import require_torch
from pushsaga_ray.features import Feature
from pushsaga_ray.models.families import FAMILIES, GAUSSIAN, HAZARD, Family

if TYPE_CHECKING:
    from pushsaga_ray.config.options import Options
    from pushsaga_ray.data.encoder import Encoder
    from pushsaga_ray.node.backend import Backend

BUILT_IN_MODELS = ("logistic", *FAMILIES, "cox", "mlp")


class Kind(NamedTuple):
    """What is known of a model before any data is read. Nothing heavy is imported for it."""

    features: set[Feature]
    classifies: bool
    backend: "Callable[[Encoder, Mapping[str, Array]], Backend]"
    """From the encoder, and what a trained model has stored beside z."""
    family: Family | None = None
    """Of a regression with a linear predictor."""
    is_raw: bool = False
    """Whether it takes the rows as they come: in batches, of any shape, and without a constant."""
    process_bytes: float = 200e6
    """What an actor holds before it has any data."""
    splits_a_node: bool = False
    """Whether several threads can share the work of one node."""
    sendable: Callable[[object], object] = lambda model: model
    """The `model` option, as it can be pickled."""


def kind_of(options: "Options") -> Kind:
    model = options.model
    if options.costs is not None:
        return _costs()
    if isinstance(model, Family):
        return _linear(model)
    if not (isinstance(model, str) and model in BUILT_IN_MODELS):
        return _module(options)
    if model == "cox":
        return _cox()
    return _network(options) if model == "mlp" else _linear(FAMILIES.get(model))


def _linear(family: Family | None) -> Kind:
    def backend(encoder: "Encoder", stored: Mapping[str, Array]) -> "Backend":
        from pushsaga_ray.node.compiled_backend import CompiledBackend

        return CompiledBackend.linear(encoder, family)

    bounded = {Feature.BOUNDED} if family is None or family is GAUSSIAN else set()
    features = {Feature.CONVEX, Feature.COMPILED, Feature.ROWS, Feature.SMOOTH} | bounded
    return Kind(features, family is None, backend, family)


def _cox() -> Kind:
    def backend(encoder: "Encoder", stored: Mapping[str, Array]) -> "Backend":
        from pushsaga_ray.survival.backend import CoxBackend

        return CoxBackend(encoder.width)

    features = {Feature.CONVEX, Feature.COMPILED, Feature.ROWS, Feature.SMOOTH, Feature.EVENTS}
    return Kind(features, False, backend, HAZARD)


def _network(options: "Options") -> Kind:
    def backend(encoder: "Encoder", stored: Mapping[str, Array]) -> "Backend":
        from pushsaga_ray.node.compiled_backend import CompiledBackend

        return CompiledBackend.network(encoder, options.hidden, options.activation == "relu")

    return Kind({Feature.NETWORK, Feature.COMPILED, Feature.ROWS}, True, backend)


def _costs() -> Kind:
    def backend(encoder: "Encoder", stored: Mapping[str, Array]) -> "Backend":
        from pushsaga_ray.costs.backend import CostBackend

        return CostBackend(encoder.width)

    return Kind({Feature.SMOOTH}, False, backend)


def _module(o: "Options") -> Kind:
    require_torch("A torch model")

    def backend(encoder: "Encoder", stored: Mapping[str, Array]) -> "Backend":
        from pushsaga_ray.torch.backend import TorchBackend
        from pushsaga_ray.torch.trial import tried_module

        module = tried_module(o.model, o.loss, encoder.schema, o.dtype, o.device, o.seed, stored)
        return TorchBackend(module, o.evaluate_rows, o.shuffle)

    def sendable(model: object) -> object:
        from pushsaga_ray.torch.code import sendable

        return sendable(model)

    loss = getattr(o.loss, "func", o.loss)
    name = getattr(loss, "__name__", type(loss).__name__).lower()
    words = ("mse", "l1", "huber", "poisson", "gaussian", "triplet")
    regresses = any(word in name for word in words) or o.loss == "mse"
    classifies = not regresses if o.task is None else o.task == "classification"
    features = {Feature.NETWORK, Feature.MODULE, Feature.ROWS}
    return Kind(features, classifies, backend, None, True, 450e6, True, sendable)
