"""From a module's output to scores: a logit for each class, or the log-odds of the second."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from pushsaga_ray.arrays import Array
from pushsaga_ray.torch.code import main_output
from pushsaga_ray.torch.data.batches import Tree

_KEEP_VALUES = ("View", "Squeeze", "Unsqueeze", "Select", "Slice", "Reshape", "Clone", "Unsafe")


class Readout(NamedTuple):
    link: str = "logits"
    """What the output is: logits, probabilities, a distance, or a pair to rank or to compare."""
    threshold: float = 0.0
    """For a distance or a pair, the value that parts the two classes."""
    columns: list[int] | None = None
    """Each class's column of the output, if not its own number; -1 for one that has none."""

    def scores(self, output: Tree, rows: int) -> Tensor:
        if self.link == "ranking":
            output = output[0] - output[1]
        elif self.link == "cosine":
            output = functional.cosine_similarity(output[0], output[1]) - self.threshold
        scores: Tensor = main_output(output).reshape(rows, -1)
        if self.link == "distance":
            scores = self.threshold - scores
        elif self.link == "probabilities":
            p = scores.double().clamp(1e-300, 1 - 2**-53)
            scores = p.logit() if p.shape[1] == 1 else p.log()
        if self.columns is not None:
            scores = functional.pad(scores, (0, 1), value=-torch.inf)[:, self.columns]
        return scores

    def verdicts(self, output: Tree, rows: int) -> tuple[Array, Array]:
        """Each row's class, and the log-odds of the second class against the first."""
        scores = self.scores(output, rows).double().cpu()
        if scores.shape[1] == 1:
            return (scores[:, 0] > 0).numpy(), scores[:, 0].numpy()
        return scores.argmax(1).numpy(), (scores[:, 1] - scores[:, 0]).numpy()

    def values(self, output: Tree, rows: int) -> Array | float:
        """Each row's prediction, if that is one number."""
        is_single = isinstance(output, Tensor) and output.numel() == rows
        return output.reshape(rows).double().cpu().numpy() if is_single else math.nan


def last_operation(output: Tensor) -> str:
    """The name under which autograd knows the step that made these values."""
    step = output.grad_fn
    while step is not None and step.name().startswith(_KEEP_VALUES):
        step = step.next_functions[0][0]
    return "" if step is None else step.name().partition("Backward")[0]
