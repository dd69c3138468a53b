"""A torch loss taken as it is: the objective is what it gives on all rows at once.

That objective must be put together from batches on many nodes. A sum of rows is easy, and so is
their mean. But with class weights or `ignore_index`, torch divides by the rows' *mass*, the sum of
their classes' weights, which no batch knows. So `Loss.total` never divides, and the nodes agree
on one divisor before they start.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from operator import itemgetter
from typing import Literal

import torch
from torch import Tensor, nn

from pushsaga_ray.arrays import Array
from pushsaga_ray.errors import InputError
from pushsaga_ray.torch.code import main_output, mapped
from pushsaga_ray.torch.data.batches import Tree
from pushsaga_ray.usercode import Keywords


@dataclass(frozen=True)
class Loss:
    function: Callable[[Tree, Tensor], Tensor]
    dtype: torch.dtype
    """Of the target."""
    shape: tuple[int, ...]
    """Of the main output, for one row."""
    takes_all: bool = False
    """Whether it is given all that the module returns, and not just the main output."""
    targets: Tensor | None = None
    """For each class, what stands for it in the target."""
    ignored: tuple[int, ...] = ()
    """The class, if any, whose label is the `ignore_index`."""
    options: Keywords = field(default_factory=dict)
    """The `weight` and `ignore_index` that decide a row's mass, where that is not 1."""
    route: Literal["unreduced", "rows", "batches"] = "batches"
    """A function without reduction; one that `vmap` applies to each row; or any other."""
    reduction: Literal["mean", "sum", "other"] = "mean"
    device: str = "cpu"

    def to(self, device: str) -> "Loss":
        """A function may hold tensors that cannot be reached. Then it stays on the CPU."""
        if not isinstance(self.function, nn.Module) and self.route != "unreduced":
            return self
        function, options, targets = self.function, self.options, self.targets
        if isinstance(function, nn.Module) and self.route != "unreduced":
            function = copy.deepcopy(function).to(device)
        if isinstance(function, partial):
            function = partial(function.func, **mapped(lambda t: t.to(device), function.keywords))
        options, targets = mapped(lambda t: t.to(device), (options, targets))
        return replace(self, function=function, options=options, targets=targets, device=device)

    def target(self, labels: Array | Tensor) -> Tensor:
        """From the numbers of classes, from values, or from a target of several columns."""
        labels = torch.as_tensor(labels, device=self.device)
        return labels.to(self.dtype) if self.targets is None else self.targets[labels.long()]

    def mass(self, target: Tensor) -> Tensor:
        """Each row's part of the divisor."""
        if not self.options:
            return torch.ones(len(target), device=self.device)
        mass: Tensor = target != self.options["ignore_index"]
        if (weight := self.options["weight"]) is not None:
            mass = mass * weight[target * mass]
        return mass.reshape(len(target), -1).sum(1)

    def total(self, output: Tree, target: Tensor, weights: Tensor) -> Tensor:
        """The sum over the rows of weight × loss."""
        output, weights = self.given(output, len(target)), weights.to(self.device)
        if self.route == "unreduced":
            each = self.function(output, target).reshape(len(target), -1)
            is_summed = self.options or self.reduction == "sum"
            return torch.matmul(each.sum(1) if is_summed else each.mean(1), weights)
        if self.route == "rows":
            each = torch.vmap(lambda o, t: self.reduced(o[None], t[None]))(output, target)
            return each.to(weights.dtype) @ weights
        if (weights == weights[0]).all():
            return weights[0] * self.summed(output, target)
        if self.reduction == "other":
            raise InputError("sample_weight needs a loss that is a mean or a sum over the rows.")
        return torch.stack(self.row_by_row(output, target)).to(weights.dtype) @ weights

    def given(self, output: Tree, rows: int) -> Tree:
        """What the function is given. A module that squeezes loses the axis of a lone row."""
        if not self.takes_all:
            main = main_output(output)
            is_squeezed = rows == 1 and main.ndim <= len(self.shape)
            return (main.reshape(1, *self.shape) if is_squeezed else main).to(self.device)
        return output if self.device != "cpu" else mapped(Tensor.cpu, output)

    def reduced(self, output: Tree, target: Tensor) -> Tensor:
        """The function's own value. With `reduction="none"`, the mean of its values."""
        is_column = self.targets is None and target.ndim == 1 and not self.takes_all
        return self.function(output, target.reshape(output.shape) if is_column else target).mean()

    def summed(self, output: Tree, target: Tensor) -> Tensor:
        """A batch's part of the objective, before the division."""
        mass = self.mass(target).sum() if self.reduction != "sum" else 1
        return self.reduced(output, target) * mass if mass else 0 * main_output(output).sum()

    def row_by_row(self, output: Tree, target: Tensor) -> list[Tensor]:
        rows = [slice(r, r + 1) for r in range(len(target))]
        return [self.summed(mapped(itemgetter(r), output), target[r]) for r in rows]
