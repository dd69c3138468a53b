"""The test rows under a compiled model."""

import numpy as np
from numba import prange

from pushsaga_ray.arrays import Array
from pushsaga_ray.compiled import Kernel, device
from pushsaga_ray.gradients.estimators import Compiled
from pushsaga_ray.gradients.interface import Tested
from pushsaga_ray.models.losses import LOGISTIC, SOFTMAX, loss_of, predicted_class
from pushsaga_ray.models.rows import Rows, Shards

_GAP = 32


def test_rows(
    model: Compiled, z: Array, rows: Rows, shards: Shards, out: Tested, threads: int
) -> None:
    scratch = np.zeros((threads, model.factors + _GAP), z.dtype)
    _test.using(threads)(model, rows, shards, z, scratch, out)


@Kernel
def _test(
    model: Compiled, rows: Rows, shards: Shards, z: Array, scratch: Array, out: Tested
) -> None:
    threads, first, count = len(scratch), shards.starts[0], shards.starts[-1] - shards.starts[0]
    for thread in prange(threads):
        for r in range(thread * count // threads, (thread + 1) * count // threads):
            _test_row(model, rows, shards, first + r, z, scratch[thread, :-_GAP], out)


@device
def _test_row(
    model: Compiled, rows: Rows, shards: Shards, r: int, z: Array, f: Array, out: Tested
) -> None:
    scores, label = f[: model.outputs], shards.labels[r]
    model.forward(rows, r, z, 1.0, f)
    if len(shards.offsets):
        f[0] += shards.offsets[r]
    out.scores[r] = f[0] if model.outputs == 1 else f[1] - f[0]
    out.correct[r] = predicted_class(scores) == label
    if label >= 0 or not (model.loss == LOGISTIC or model.loss == SOFTMAX):
        out.weights[r] = shards.weights[r]
        out.losses[r] = shards.weights[r] * loss_of(model.loss, scores, label)
