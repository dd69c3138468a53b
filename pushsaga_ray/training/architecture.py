"""From the settings and the data's shape to a model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Protocol

from pushsaga_ray.arrays import Array, Matrix
from pushsaga_ray.config.settings import Settings
from pushsaga_ray.data.encoder import Encoder
from pushsaga_ray.data.normalisation import declared
from pushsaga_ray.data.site import Description
from pushsaga_ray.errors import InputError
from pushsaga_ray.models.linear import Linear
from pushsaga_ray.models.losses import FAMILY, LOGISTIC, SOFTMAX, SQUARED
from pushsaga_ray.models.mlp import Mlp


class Architecture(Protocol):
    """A model without its parameters, which are always one flat vector z."""

    @property
    def size(self) -> int: ...

    def start(self, seed: int) -> Array: ...

    def intercepts(self) -> Array:
        """The entries of z that the penalty spares."""

    def scores(self, z: Array, A: Matrix) -> Array:
        """The outputs for encoded rows."""


def architecture(settings: Settings, encoder: Encoder, stored: Mapping[str, Array] = {}) -> Any:
    """`stored` is what a trained torch model holds beside z."""
    classes = len(encoder.schema.classes or ())
    if settings.is_torch:
        from pushsaga_ray.torch.trial import tried_module

        s = settings
        return tried_module(s.model, s.loss, encoder.schema, s.dtype, s.device, s.seed, stored)
    if settings.model == "mlp":
        return Mlp(encoder.width, classes, SOFTMAX, settings.hidden, settings.activation == "relu")
    if settings.family:
        return Linear(encoder.width, 1, SQUARED if settings.model == "ridge" else FAMILY)
    if classes == 2 or encoder.schema.shares:
        return Linear(encoder.width, 1, LOGISTIC)
    return Linear(encoder.width, classes, SOFTMAX)


def suited(data: Description, module: Any, preprocess: str | None) -> Description:
    """The description, with what a torch module was seen to need. `preprocess` is the user's."""
    encoder, notes = data.encoder, list(data.notes)
    if module.looks_up and encoder.preprocess != "none":
        if preprocess is None:
            encoder = replace(encoder, preprocess="none", centre=0 * encoder.centre)
            encoder = replace(encoder, scale=encoder.scale**0)
            notes.append("The model looks its inputs up in an embedding, so they are not scaled.")
        elif module.integers:
            raise InputError("The model takes integers, so they cannot be scaled (--preprocess).")
    has_pixels = encoder.schema.kind == "folder" and encoder.schema.reading >= 3
    if has_pixels and (colours := declared(module.module.modules())):
        encoder = replace(encoder, normalisation=colours)
        notes.append(f"Images are normalised as the model declares: {colours}.")
    elif encoder.schema.kind == "images" and encoder.preprocess != "none":
        notes += [
            f"The normalisation that the model declares is not applied: the pixels are scaled by "
            f"{encoder.preprocess}. Give a folder of images and no --preprocess, or normalised "
            "arrays and --preprocess none."
        ] * any(hasattr(layer, "pretrained_cfg") for layer in module.module.modules())
    layout = encoder.schema.layout
    if module.takes_first and len(layout[1]) > 1:
        notes.append("The model takes one input, so it is given the first of each item's.")
    if module.loss.reduction == "other":
        notes.append(
            "The loss is neither a mean nor a sum over the rows. Its mean over the mini-batches is "
            "minimised, as in a plain loop."
        )
    return replace(data, encoder=encoder, notes=notes)
