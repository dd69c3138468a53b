"""Gradient estimators for the compiled models.

For the drawn mini-batch j of a node, every estimator is

    g⁺ = ∇f_j(z) − (an older gradient of f_j) + (the mean of the older gradients) + μz.

`Sampled` remembers nothing, `Saga` a table, and `Svrg` one older point. The full gradient is
`Sampled` with a single batch. The penalty's gradient μz is exact and never tabled.
"""

from typing import NamedTuple

import numpy as np
from numba import prange
from numba import uint64 as uint  # spares an index the test of its sign

from pushsaga_ray import draws
from pushsaga_ray.arrays import LINE, Array
from pushsaga_ray.compiled import Kernel, device, fma, method
from pushsaga_ray.gradients.state import State
from pushsaga_ray.models.linear import Linear
from pushsaga_ray.models.losses import to_slopes
from pushsaga_ray.models.mlp import Mlp
from pushsaga_ray.models.rows import Rows, Shards

Compiled = Linear | Mlp
_AHEAD = 4
"""A row is asked for this many rows before its turn, which is how long memory takes."""


class Work(NamedTuple):
    """Scratch space, a row for each thread. `change` is all zeros between uses."""

    new: Array
    old: Array
    change: Array
    factors: int


class Terms(NamedTuple):
    """What `settle` needs of a node beside its change."""

    gain: float
    mean: Array
    blend: float
    penalty: Array
    tracking: bool


class Sampled(NamedTuple):
    mean: Array
    """One row of zeros."""

    @method
    def recall(
        self, model: Compiled, rows: Rows, shards: Shards, i: int, r: int, new: Array, old: Array
    ) -> None:
        """Write the factors of row r's older gradient into `old`, which starts as zeros."""

    @method
    def older_mean(self, i: int) -> tuple[Array, bool]:
        """Node i's mean of older gradients, and whether the drawn batch replaces its own."""
        return self.mean[0], False

    @method
    def remember(self, i: int, r: int, new: Array) -> None:
        """Keep row r's factors, while the memory is filled."""

    @method
    def renews(self, i: int, x: Array, scale: float, first: bool, chance: bool) -> bool:
        """Whether to fill the memory anew at this point."""
        return False


class Saga(NamedTuple):
    table: Array
    """For each row, the factors of its gradient when it was last drawn."""
    mean: Array

    @method
    def recall(
        self, model: Compiled, rows: Rows, shards: Shards, i: int, r: int, new: Array, old: Array
    ) -> None:
        entry = self.table[r]
        for c in range(len(new)):
            old[c], entry[c] = entry[c], new[c]

    @method
    def older_mean(self, i: int) -> tuple[Array, bool]:
        return self.mean[i], True

    @method
    def remember(self, i: int, r: int, new: Array) -> None:
        for c in range(len(new)):
            self.table[r, c] = new[c]

    @method
    def renews(self, i: int, x: Array, scale: float, first: bool, chance: bool) -> bool:
        return first


class Svrg(NamedTuple):
    """Loopless SVRG: the snapshot moves to z with probability 1 / batches each round."""

    snapshot: Array
    mean: Array

    @method
    def recall(
        self, model: Compiled, rows: Rows, shards: Shards, i: int, r: int, new: Array, old: Array
    ) -> None:
        factors_at(model, rows, shards, r, self.snapshot[i], 1.0, old)

    @method
    def older_mean(self, i: int) -> tuple[Array, bool]:
        return self.mean[i], False

    @method
    def remember(self, i: int, r: int, new: Array) -> None:
        pass

    @method
    def renews(self, i: int, x: Array, scale: float, first: bool, chance: bool) -> bool:
        if first or chance:
            for c in range(len(x)):
                self.snapshot[i, c] = x[c] * scale
        return first or chance


Memory = Sampled | Saga | Svrg


@Kernel
def estimate(
    memory: Memory,
    model: Compiled,
    rows: Rows,
    shards: Shards,
    state: State,
    penalty: Array,
    work: Work,
    tracking: bool,
    seed: int,
    k: int,
    first: bool,
    awake: Array,
) -> None:
    """Lines 4 to 8 of Algorithm 1 for the nodes `awake`. `first` fills the memory beforehand."""
    threads, nodes = len(work.change), len(shards.nodes)
    for thread in prange(threads):
        new, old = work.new[thread, : work.factors], work.old[thread, : work.factors]
        change, entries, width = work.change[thread], rows.values.reshape(-1), rows.dense_width()
        for i in range(thread * nodes // threads, (thread + 1) * nodes // threads):
            if not awake[i]:
                continue
            x, scale = state.x[i], 1.0 / state.y[i, 0]  # line 4
            end, batches = shards.starts[i + 1], shards.batches[i]
            if first and memory.renews(i, x, scale, True, False):
                _fill(memory, model, rows, shards, i, x, scale, new, old, change)
            rows.fetch(_drawn(shards, (i + 1) % nodes, seed, k + (i + 1) // nodes))
            drawn = _drawn(shards, i, seed, k)  # line 5
            # A lone row's change of a linear model is a multiple of that row for each output.
            row = entries[drawn * width : (drawn + 1) * width]
            is_lone = drawn + batches >= end and model.outputs * width == len(x)
            for r in range(drawn, end, batches):
                if r + _AHEAD * batches < end:
                    rows.fetch(r + _AHEAD * batches)
                factors_at(model, rows, shards, r, x, scale, new)
                memory.recall(model, rows, shards, i, r, new, old)  # line 7
                if not is_lone:
                    model.add_change(rows, r, new, old, change)
            mean, replaces = memory.older_mean(i)
            share = 1.0 / (end - shards.starts[i])
            terms = Terms(batches * share, mean, share * replaces, penalty, tracking)
            for c in range(model.outputs if is_lone else 1):  # lines 6 and 8
                factor, v = (new[c] - old[c], row) if is_lone else (1.0, change[: len(x)])
                settle(state, i, c * len(v), factor, v, terms)
            if not is_lone:
                clear(change)
            chance = draws.uniform(seed, draws.SNAPSHOT, shards.nodes[i], k) * batches < 1
            if memory.renews(i, x, scale, False, chance):
                _fill(memory, model, rows, shards, i, x, scale, new, old, change)


@device
def settle(state: State, i: int, first: int, factor: float, v: Array, terms: Terms) -> None:
    """In one pass over the entries from `first` on, whose change is factor × v:

    g⁺ = gain × change + mean + μz;  w += g⁺ − g;  mean += blend × change.
    """
    part, number = slice(first, first + len(v)), v.dtype.type
    x, w, g = state.x[i][part], state.w[i][part], state.g[i][part]
    mean, penalty = terms.mean[part], terms.penalty[part]
    scale, gain, blend = number(1.0 / state.y[i, 0]), number(terms.gain), number(terms.blend)
    head = min(-np.intp(g.ctypes.data) % LINE // g.itemsize, len(v))
    for start, stop in (0, head), (head, len(v)):  # so that the rest starts on a cache line
        for c in range(uint(start), uint(stop)):
            change = number(factor) * v[c]
            fresh = fma(penalty[c], scale * x[c], fma(gain, change, mean[c]))
            if terms.tracking:
                w[c] += fresh - g[c]
            g[c] = fresh
            if blend:
                mean[c] = fma(blend, change, mean[c])


@device
def clear(v: Array) -> None:
    for c in range(len(v)):
        v[c] = 0


@device
def factors_at(
    model: Compiled, rows: Rows, shards: Shards, r: int, x: Array, scale: float, f: Array
) -> None:
    """The factors of row r's gradient at z = scale × x."""
    model.forward(rows, r, x, scale, f)
    if len(shards.offsets):
        f[0] += shards.offsets[r]
    to_slopes(model.loss, f[: model.outputs], shards.labels[r], shards.weights[r])
    model.backward(x, scale, f)


@device
def _drawn(shards: Shards, i: int, seed: int, k: int) -> int:
    """The first row of the batch that node i draws for round k."""
    chance = draws.uniform(seed, draws.SAMPLE, shards.nodes[i], k)
    return int(shards.starts[i] + int(chance * shards.batches[i]))


@device
def _fill(
    memory: Memory,
    model: Compiled,
    rows: Rows,
    shards: Shards,
    i: int,
    x: Array,
    scale: float,
    new: Array,
    zeros: Array,
    total: Array,
) -> None:
    """Make every older gradient of node i the one at z = scale × x."""
    clear(zeros)
    for r in range(shards.starts[i], shards.starts[i + 1]):
        factors_at(model, rows, shards, r, x, scale, new)
        memory.remember(i, r, new)
        model.add_change(rows, r, new, zeros, total)
    mean, _ = memory.older_mean(i)
    for c in range(len(mean)):
        mean[c] = total[c] / (shards.starts[i + 1] - shards.starts[i])
        total[c] = 0
