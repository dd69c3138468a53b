"""A `torch.optim` optimiser on each node, which turns the node's w into its step.

It is shown the node's z as its parameters and w as their gradient. What it would subtract from z
is αd, which the round subtracts from x.
"""

import copy
import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn, optim
from torch.optim import lr_scheduler

from pushsaga_ray.arrays import Array
from pushsaga_ray.errors import InputError
from pushsaga_ray.gradients.state import State
from pushsaga_ray.methods.direction import Direction
from pushsaga_ray.torch.code import autograd_on, called, users_code
from pushsaga_ray.torch.optimizer_state import SCHEDULED, OptimizerState
from pushsaga_ray.usercode import Keywords

_FAILED = "The optimizer or its scheduler failed"


@dataclass(frozen=True)
class Recipe:
    """How a node's optimiser is made."""

    model: Any
    factory: Callable[..., optim.Optimizer]
    """Takes the parameters; or the module, if its first argument is called `module` or `model`."""
    scheduler: Callable[..., lr_scheduler.LRScheduler] | None
    step: float | None
    """In place of the first group's `lr`. Other groups keep their ratio to it."""
    epochs: int
    rounds_an_epoch: float

    def optimizer(self, z: Tensor, w: Tensor) -> optim.Optimizer:
        """An optimiser whose parameters lie in z, and their gradients in w."""
        parameters = {name: nn.Parameter(part) for name, part in self._parts(z).items()}
        for name, gradient in self._parts(w).items():
            parameters[name].grad = gradient
        wants_module = next(iter(inspect.signature(self.factory).parameters), "")
        made = self.factory(
            self._module(parameters)
            if wants_module in ("module", "model")
            else list(parameters.values())
        )
        if not isinstance(made, optim.Optimizer):
            raise InputError(f"optimizer must make a torch optimiser; got {type(made).__name__}.")
        held = {id(p) for group in made.param_groups for p in group["params"] if p.requires_grad}
        if not held <= set(map(id, parameters.values())):
            raise InputError(
                "The optimizer must work on what its factory is given, since each node has its own "
                "copy of the model. Write `lambda params: ...` or `lambda module: ...`."
            )
        first = float(made.param_groups[0]["lr"])
        if not first > 0:
            raise InputError("The first parameter group of the optimizer needs an lr above 0.")
        if self.step:
            for group in made.param_groups:
                group["lr"] = float(group["lr"]) / first * self.step
        return made

    @autograd_on()
    def tried(self) -> tuple[float, bool]:
        """The first group's `lr`, and whether the scheduler moves after every round."""
        z = torch.zeros(self.model.size)
        with users_code(InputError, _FAILED):
            schedule = ScheduleReplay(self, self.optimizer(z, z))
        return schedule.step, schedule.by_round

    def _parts(self, z: Tensor) -> dict[str, Tensor]:
        return self.model.parameters(z) if hasattr(self.model, "module") else {"z": z}

    def _module(self, parameters: dict[str, nn.Parameter]) -> nn.Module:
        """A module that holds these parameters, and shares all other tensors with the model."""
        if not hasattr(self.model, "module"):
            return nn.ParameterDict(parameters)
        module: nn.Module = self.model.module
        shared = {id(tensor): tensor for tensor in (*module.parameters(), *module.buffers())}
        own = {id(module.get_parameter(name)): part for name, part in parameters.items()}
        return copy.deepcopy(module, shared | own)


class ScheduleReplay:
    """The groups' options in each round. A scheduler is replayed, so it needs no checkpoint."""

    def __init__(self, recipe: Recipe, optimizer: optim.Optimizer) -> None:
        self._recipe, self._groups = recipe, optimizer.param_groups
        self.step, self.round, self._moves = float(self._groups[0]["lr"]), 0, 0
        self._scheduler, self.by_round = None, False
        if recipe.scheduler is None:
            return
        rounds = int(np.ceil(recipe.epochs * recipe.rounds_an_epoch - 1e-6))
        self._scheduler = called(recipe.scheduler, optimizer, epochs=recipe.epochs, rounds=rounds)
        if getattr(self._scheduler, "optimizer", None) is not optimizer:
            raise InputError("schedule must make a torch scheduler for the optimiser it is given.")
        if isinstance(self._scheduler, lr_scheduler.ReduceLROnPlateau):
            raise InputError(
                "A schedule is a function of the round, and ReduceLROnPlateau is not. Stop at a "
                "plateau with on_epoch, and train result.module further with a shorter step."
            )
        self.by_round = "rounds" in inspect.signature(recipe.scheduler).parameters or isinstance(
            self._scheduler, lr_scheduler.OneCycleLR | lr_scheduler.CyclicLR
        )

    def at(self, k: int, alpha: float) -> list[Keywords]:
        self.round = k
        due = k if self.by_round else int((k + 1e-6) / self._recipe.rounds_an_epoch)
        while self._scheduler is not None and self._moves < due:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*optimizer.step")  # the nodes' own ones step
                self._scheduler.step()
            self._moves += 1
        return [
            {name: group[name] for name in SCHEDULED if name in group}
            | {"lr": float(group["lr"]) * (alpha / self.step)}
            for group in self._groups
        ]


class Optimized(Direction):
    """Each optimiser's parameters lie in its node's row of d, which is then turned into d."""

    @autograd_on()
    def __init__(self, recipe: Recipe, state: State, threads: int) -> None:
        torch.set_num_threads(threads)
        self.d, self._y, self._recipe = np.zeros_like(state.g), state.y, recipe
        self._x, self._w, self._d = (torch.from_numpy(v) for v in (state.x, state.w, self.d))
        self._gradient = torch.ones_like(self._d[0])
        """A copy of one node's w, since an optimiser may change the gradient in place."""
        self._optimizers: dict[int, optim.Optimizer] = {}
        with users_code(InputError, _FAILED):
            self._schedule = ScheduleReplay(recipe, self._new(0))
            trial = self._new(0)
            _step(trial, self._schedule.at(0, self._schedule.step))
        self._state = OptimizerState(trial, len(self.d))

    @autograd_on()
    def update(self, k: int, alpha: float) -> None:
        with users_code(doing=_FAILED):
            if k < self._schedule.round:
                self._schedule = ScheduleReplay(self._recipe, self._new(0))
            options = self._schedule.at(k, alpha)
            for i in range(len(self.d)):
                optimizer = self._ready(i, options)
                x, d, shrink = self._x[i], self._d[i], float(1 / self._y[i, 0])
                torch.mul(x, shrink, out=d)
                self._gradient.copy_(self._w[i])
                _step(optimizer, options)
                d.sub_(x, alpha=shrink).div_(-alpha)
                self._state.save(i, optimizer)

    def memory(self) -> dict[str, list[Array]]:
        return {"optimizer": list(self._state.rows)}

    def _ready(self, i: int, options: list[Keywords]) -> optim.Optimizer:
        """Node i's optimiser: a new one at a fresh start, and else one that holds its state."""
        if not self._state.has(i):
            self._optimizers[i] = self._new(i)
            return self._optimizers[i]
        if i not in self._optimizers:
            self._optimizers[i] = self._new(i)
            _step(self._optimizers[i], options)  # only a step makes the entries of its state
        self._state.load(i, self._optimizers[i])
        return self._optimizers[i]

    def _new(self, i: int) -> optim.Optimizer:
        """Some optimisers look at the parameters when they are made."""
        torch.div(self._x[i], float(self._y[i, 0]), out=self._d[i])
        return self._recipe.optimizer(self._d[i], self._gradient)


def _step(optimizer: optim.Optimizer, options: list[Keywords]) -> None:
    for group, own in zip(optimizer.param_groups, options, strict=True):
        group.update(own)
    optimizer.step()
