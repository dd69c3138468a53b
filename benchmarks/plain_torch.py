"""A small CNN for MNIST, and baselines for local steps that share no code with the product."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from pushsaga_ray.arrays import Array

BATCH = 32


def cnn(has_batch_norm: bool = False) -> nn.Module:
    def layer(inputs: int, outputs: int) -> list[nn.Module]:
        norm = [nn.BatchNorm2d(outputs)] if has_batch_norm else []
        return [nn.Conv2d(inputs, outputs, 5, stride=2), *norm, nn.ReLU()]

    first = nn.Flatten(), nn.Unflatten(1, (1, 28, 28))
    return nn.Sequential(*first, *layer(1, 8), *layer(8, 16), nn.Flatten(), nn.Linear(256, 10))


def with_batch_norm() -> nn.Module:
    return cnn(True)


def accuracy(
    data: Any,
    parts: list[Array],
    B: Array | None,
    steps: int,
    step: float,
    epochs: int,
    seed: int,
    outer: tuple[float, float] = (1.0, 0.0),
) -> float:
    """Local SGD under a cosine schedule. Without weights B it is federated averaging, in which a
    server weighs the nodes by their rows. `outer` is the step and the momentum of Nesterov's rule
    on each node's change from one exchange to the next.
    """
    torch.manual_seed(seed)
    (X, y, X_test, y_test), model, rng = (
        map(torch.from_numpy, data),
        cnn(),
        np.random.default_rng(seed),
    )
    shares = torch.tensor([len(part) / len(y) for part in parts])
    z = parameters_to_vector(model.parameters()).detach().repeat(len(parts), 1)
    weights, velocity, rounds = (
        torch.ones(len(parts), 1),
        0 * z,
        epochs * len(y) // (BATCH * len(parts)),
    )

    def trained(start: Tensor, rows: Array, first: int, scale: float) -> Tensor:
        vector_to_parameters(start.clone(), model.parameters())
        for k in range(first, min(first + steps, rounds)):
            batch = rows[rng.integers(len(rows), size=BATCH)]
            loss = functional.cross_entropy(model(X[batch]), y[batch])
            gradients = torch.autograd.grad(loss, list(model.parameters()))
            for parameter, gradient in zip(model.parameters(), gradients, strict=True):
                parameter.data.sub_(
                    gradient, alpha=scale * step * np.cos(np.pi / 2 * k / rounds) ** 2
                )
        return parameters_to_vector(model.parameters()).detach()

    for first in range(0, rounds, steps):
        scales = [1.0] * len(parts) if B is None else (shares * len(parts) / weights[:, 0]).tolist()
        local = torch.stack([*map(trained, z, parts, [first] * len(parts), scales)])
        if B is None:
            mixed = (shares @ local).expand_as(z)
        else:
            matrix = torch.tensor(B, dtype=z.dtype)
            mixed, weights = matrix @ (local * weights) / (matrix @ weights), matrix @ weights
        velocity = outer[1] * velocity + z - mixed
        z = z - outer[0] * (z - mixed + outer[1] * velocity)
    vector_to_parameters(z.mean(0), model.parameters())
    with torch.no_grad():
        return float((model(X_test).argmax(1) == y_test).double().mean())
