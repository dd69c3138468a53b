"""Finding out, on a few made-up rows, what a loss wants and how it adds up its rows.

A loss may be one of torch's classes, a subclass, a partial or a lambda. So it is known by the
function of torch that it is seen to call, and what is concluded from that is checked on its values.
"""

import contextlib
import copy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from pushsaga_ray.errors import InputError, some, unknown
from pushsaga_ray.torch.code import converted, main_output, mapped, users_code
from pushsaga_ray.torch.data.batches import Tree
from pushsaga_ray.torch.loss import Loss
from pushsaga_ray.torch.readout import Readout, last_operation
from pushsaga_ray.usercode import Keywords

LOSSES = {"cross-entropy": functional.cross_entropy, "mse": functional.mse_loss}

_WITH_MASS = ("cross_entropy", "nll_loss")
_DISTANCES = ("mse_loss", "l1_loss", "smooth_l1_loss", "huber_loss")
_INDICATED = ("binary_cross_entropy", "binary_cross_entropy_with_logits", "kl_div")
_SIGNED = ("soft_margin_loss", "hinge_embedding_loss")
_PAIRS = {"margin_ranking_loss": "ranking", "cosine_embedding_loss": "cosine"}
_FORMS = {
    **dict.fromkeys((*_WITH_MASS, "multi_margin_loss"), "index"),
    **dict.fromkeys((*_DISTANCES, *_INDICATED, "multilabel_soft_margin_loss"), "indicator"),
    **dict.fromkeys((*_SIGNED, *_PAIRS), "sign"),
    "multilabel_margin_loss": "list",
}
"""How each of torch's losses wants a class."""


class Call(NamedTuple):
    """A call of one of torch's losses."""

    name: str = ""
    options: Keywords = {}  # noqa: RUF012
    has_output: bool = False
    """Whether it was given the module's output itself."""
    has_target: bool = False


class MultiInput(nn.Module):
    """A loss of torch with more arguments than two. The module returns the others in a tuple."""

    def __init__(self, loss: Callable[..., Tensor], name: str) -> None:
        super().__init__()
        self.loss, self.name = loss, name

    def forward(self, output: Tree, target: Tensor) -> Tensor:
        if self.name == "ctc":  # rows × steps × symbols; targets are padded with blanks or below 0
            blank = _option(self.loss, "blank", 0)
            lengths = ((target >= 0) & (target != blank)).sum(1)
            steps = torch.full_like(lengths, output.shape[1])
            return self.loss(output.transpose(0, 1), target.clamp(min=0), steps, lengths)
        if isinstance(output, Tensor):
            raise InputError("This loss compares several tensors. Return them as a tuple.")
        if self.name == "gaussiannll":
            return self.loss(output[0], target.reshape(output[0].shape), output[1])
        return self.loss(*output) if self.name.startswith("triplet") else self.loss(*output, target)


def ignored_label(loss: object, classes: Sequence[object]) -> bool:
    """Whether one of the labels is an `ignore_index` that needs no output of its own."""
    ignored = _option(loss, "ignore_index", -100)
    return ignored in classes and {*classes} - {ignored} == {*range(len(classes) - 1)}


def tried_loss(
    source: object, output: Tree, classes: Sequence[Any] | None, columns: Tensor | None
) -> tuple[Loss, Readout]:
    """`output` is the module's for two rows, and `columns` their target if it has several."""
    main = main_output(output)
    function = _function(source or ("cross-entropy" if classes else "mse"), main.dtype)
    plain = Loss(function, main.dtype, tuple(main.shape[1:]))
    if columns is not None and not columns.is_floating_point():
        plain = replace(plain, dtype=torch.int64)
    ways = (
        [False] if output is main else [False, True] if hasattr(output, "logits") else [True, False]
    )
    failures = []
    for takes_all in [output is not main] if isinstance(function, MultiInput) else ways:
        try:
            with users_code(InputError, "The loss fails on the model's output"):
                return _tried(replace(plain, takes_all=takes_all), output, classes, columns)
        except InputError as failure:
            failures.append(failure)
    raise failures[0]


def _function(source: Any, dtype: torch.dtype) -> Any:
    if not callable(source):
        if source not in LOSSES:
            raise unknown("loss", str(source), LOSSES)
        return LOSSES[source]
    if isinstance(source, type):
        raise InputError(f"The loss is a class. Pass an instance: {source.__name__}().")
    if isinstance(source, nn.Module):
        source = converted(copy.deepcopy(source), dtype).requires_grad_(False)
    elif isinstance(source, partial):
        cast = mapped(lambda t: t.to("cpu", dtype) if t.is_floating_point() else t, source.keywords)
        source = partial(source.func, *source.args, **source.keywords | cast)
    inner = getattr(source, "func", source)
    kind = type(inner) if isinstance(inner, nn.Module) else inner
    name = getattr(kind, "__name__", "").lower().replace("_", "").removesuffix("loss")
    has_more = name.startswith(("ctc", "gaussiannll", "triplet", "marginranking", "cosineembed"))
    return MultiInput(source, name) if has_more and kind.__module__.startswith("torch.") else source


def _tried(
    loss: Loss, output: Tree, classes: Sequence[Any] | None, columns: Tensor | None
) -> tuple[Loss, Readout]:
    main, rows = main_output(output), 2 * min(len(classes or ()) + 2, 128)
    width = main[0].numel()
    if classes:
        labels = torch.arange(rows) // 2 % len(classes)
        loss = replace(loss, targets=_targets("index", len(classes), main, width == 1))
    else:
        labels = torch.rand(rows) if columns is None else torch.cat([columns] * (rows // 2))
    both = mapped(Tensor.detach, loss.given(output, 2))
    outputs = mapped(lambda t: torch.cat([t] * (rows // 2)), both)
    call, readout = _seen(loss, outputs, loss.target(labels)), Readout()
    form = _FORMS.get(call.name, "") if call.has_target else ""
    if classes:
        loss, readout = _for_classes(loss, call, form, classes, main)
    elif form in ("indicator", "sign"):
        loss = replace(loss, dtype=main.dtype)
    if not classes and columns is None and width != 1 and not isinstance(loss.function, MultiInput):
        raise _shape_error(main, "one number a row needs (2, 1)")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Using a target size")  # which would be broadcast
        return _routed(loss, outputs, loss.target(labels)), readout


def _for_classes(
    loss: Loss, call: Call, form: str, classes: Sequence[Any], main: Tensor
) -> tuple[Loss, Readout]:
    count, width, readout = len(classes), main[0].numel(), Readout()
    if call.name in _PAIRS:
        if count != 2:
            raise InputError(f"This loss needs two classes; the labels are {some(classes)}.")
        threshold = (1 + call.options["margin"]) / 2
        signs = torch.tensor([-1, 1], dtype=main.dtype)
        return replace(loss, targets=signs), Readout(_PAIRS[call.name], threshold)
    if getattr(loss.function, "name", "").startswith("triplet"):
        raise InputError("A triplet loss has no classes. Pass task='regression'.")
    ignored = call.options.get("ignore_index") if call.has_target else None
    if ignored is not None and ignored in classes:
        # The labels are then the outputs' own numbers, as in plain torch.
        if all(label == ignored or label in range(width) for label in classes):
            columns = [int(label) if label in range(width) else -1 for label in classes]
            targets = torch.tensor([int(label) for label in classes])
            loss = replace(loss, targets=targets, ignored=(classes.index(ignored),))
            return loss, Readout(columns=columns)
        if ignored != -100:
            raise InputError(
                f"With ignore_index={ignored}, the other labels must be the numbers of the "
                f"model's {width} outputs, from 0; they are {some(classes)}."
            )
    is_single = count == 2 and width == 1 and form not in ("index", "list")
    if main.shape != (2, count) and not is_single:
        raise _shape_error(main, f"{count} classes need {(2, count)}")
    last = last_operation(main)
    is_fitted = call.has_output and call.name in ("binary_cross_entropy", *_DISTANCES)
    ends_in_probabilities = (is_single and last == "Sigmoid") or (
        last == "Softmax" and call.name != "cross_entropy"
    )
    if call.has_output and call.name == "hinge_embedding_loss":
        readout = Readout("distance", call.options["margin"] / 2)
    elif (is_fitted and call.has_target) or ends_in_probabilities:
        readout = Readout("probabilities")
    return replace(loss, targets=_targets(form, count, main, is_single)), readout


def _targets(form: str, count: int, main: Tensor, is_single: bool) -> Tensor:
    index = torch.arange(count)
    if form == "list":
        return functional.pad(index[:, None], (0, count - 1), value=-1)
    if is_single:
        indicator = index.reshape(count, *[1] * (main.ndim - 1)).to(main.dtype)
    elif form in ("indicator", "sign"):
        indicator = torch.eye(count, dtype=main.dtype)
    else:
        return index
    return 2 * indicator - 1 if form == "sign" else indicator


def _routed(loss: Loss, output: Tree, target: Tensor) -> Loss:
    """The loss with its reduction, and with the quickest route that gives its own value."""
    value, call = loss.reduced(output, target), _seen(loss, output, target)
    twice = loss.reduced(*mapped(lambda t: torch.cat([t, t]), (output, target)))
    if value.isfinite() and value and _is_close(twice, 2 * value):
        loss = replace(loss, reduction="sum")
    elif call.name in _WITH_MASS and call.options["reduction"] == "mean":
        ignored, weight = call.options["ignore_index"], call.options["weight"]
        may_ignore = loss.targets is None or ignored in loss.targets
        if call.has_target and target.dtype == torch.int64 and (may_ignore or weight is not None):
            loss = replace(loss, options={"weight": weight, "ignore_index": ignored})
    divisor = 1 if loss.reduction == "sum" else loss.mass(target).sum()
    routes = [] if loss.options or loss.takes_all else [replace(loss, route="rows")]
    inner = getattr(loss.function, "func", loss.function)
    is_torchs = getattr(inner, "__module__", "").startswith("torch.")
    if call.name in _WITH_MASS and is_torchs and not loss.takes_all:
        function = partial(getattr(functional, call.name), **call.options | {"reduction": "none"})
        routes.insert(0, replace(loss, function=function, route="unreduced"))
    ones = torch.ones(len(target), dtype=main_output(output).dtype)
    for route in routes:
        with contextlib.suppress(Exception), warnings.catch_warnings(action="error"):
            if _is_close(route.total(output, target, ones) / divisor, value):
                return route
    with contextlib.suppress(Exception):
        if _is_close(torch.stack(loss.row_by_row(output, target)).sum() / divisor, value):
            return loss
    return loss if loss.reduction == "sum" else replace(loss, reduction="other")


def _seen(loss: Loss, output: Tree, target: Tensor) -> Call:
    """The first of torch's losses that the function calls, even if that call fails."""
    calls = []

    def holds(arguments: Sequence[object], ours: Tensor) -> bool:
        place = ours.untyped_storage().data_ptr()
        return any(
            isinstance(a, Tensor) and (a.untyped_storage().data_ptr() == place or _is_cast(a, ours))
            for a in arguments
        )

    class Spy(TorchFunctionMode):
        def __torch_function__(
            self,
            func: Callable[..., object],
            types: object,
            args: Sequence[object] = (),
            kwargs: Keywords | None = None,
        ) -> object:
            if getattr(func, "__name__", "") in _FORMS:
                has_output = holds(args[:1], main_output(output))
                calls.append(Call(func.__name__, kwargs or {}, has_output, holds(args[1:], target)))
            return func(*args, **kwargs or {})

    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"), Spy():
        loss.reduced(output, target)
    return calls[0] if calls else Call()


def _is_cast(a: Tensor, b: Tensor) -> bool:
    return a.numel() == b.numel() and torch.equal(a.ravel().float(), b.ravel().float())


def _is_close(a: Tensor, b: Tensor) -> bool:
    return bool(torch.isclose(a.double(), b.double(), rtol=1e-5, atol=1e-9, equal_nan=True))


def _option(loss: object, name: str, default: int) -> Any:
    return getattr(loss, "keywords", {}).get(name, getattr(loss, name, default))


def _shape_error(main: Tensor, need: str) -> InputError:
    return InputError(
        f"The model's output does not fit the labels: for 2 rows it gives {tuple(main.shape)}, "
        f"and {need}. Change its last layer."
    )
