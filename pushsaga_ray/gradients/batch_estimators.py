"""Gradient estimators over any function that gives the gradient of a mini-batch.

They remember whole gradients, so they serve every model. `estimators.py` fuses the same formulas,
with the same draws, into the loop over the rows of a compiled model, whose table holds factors.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from pushsaga_ray import draws
from pushsaga_ray.arrays import Array
from pushsaga_ray.models.rows import Shards

BatchGradients = Callable[[Array, Array, Array, int], Array]
"""(nodes, batches, points, k) to an array that the next call may reuse: for each of these nodes of
the block, the gradient of that batch at that point. The mean over a node's batches is its gradient,
without the penalty.
"""

ALL = slice(None)


class Sampled:
    """g = ∇f_j(z) for the drawn batch j. With a single batch, that is the full gradient.

    In every estimator ∇f_j(z) is the last gradient taken, and so the one from which a model with
    running statistics learns them.
    """

    def __init__(
        self,
        gradients: BatchGradients,
        shards: Shards,
        size: int,
        dtype: DTypeLike,
        seed: int,
        shuffle: bool,
    ) -> None:
        self._shuffle = shuffle
        self._gradients, self._shards, self._seed = gradients, shards, seed
        self._all = np.arange(len(shards.nodes))
        self._allocate(lambda rows: np.zeros((rows, size), dtype))

    def __call__(self, z: Array, k: int, first: bool = False, who: Array | slice = ALL) -> Array:
        """The estimates of the nodes `who`, each at its z, with the draws of round k.

        `first` fills the memory.
        """
        return self._gradients(self._all[who], self._drawn(k)[who], z[who], k)

    def memory(self) -> dict[str, list[Array]]:
        """What a checkpoint must hold, as views for each node."""
        return {}

    def _allocate(self, zeros: Callable[[int], Array]) -> None:
        """Make the memory, from `zeros(number of vectors)`."""

    def _drawn(self, k: int) -> Array:
        """Independent draws; or, shuffled, each batch once in every pass over a node's rows."""
        if not self._shuffle:
            return self._below_batches(draws.SAMPLE, k)
        return np.array([self._in_turn(i, k) for i in range(len(self._all))])

    def _in_turn(self, i: int, k: int) -> int:
        node, count = self._shards.nodes[i], self._shards.batches[i]
        order = np.random.default_rng([self._seed, draws.SAMPLE, node, k // count])
        return int(order.permutation(count)[k % count])

    def _renewing(self, k: int) -> Array:
        """The nodes whose turn it is to take a full gradient: each with probability 1 / batches."""
        return np.flatnonzero(self._below_batches(draws.SNAPSHOT, k) == 0)

    def _below_batches(self, purpose: int, k: int) -> Array:
        chance = draws.uniforms(self._seed, purpose, self._shards.nodes, k)
        return np.asarray(chance * self._shards.batches).astype(int)

    def _full(self, nodes: Array, z: Array, k: int) -> Array:
        """The full gradients of these nodes, each at its row of z."""
        batches = self._shards.batches[nodes]
        mean = np.zeros((len(nodes), z.shape[1]), z.dtype)
        for j in range(batches.max(initial=0)):
            has = batches > j
            gradients = self._gradients(nodes[has], np.full(has.sum(), j), z[nodes[has]], k)
            mean[has] += gradients / batches[has, None]
            self._remember(nodes[has], j, gradients)
        return mean

    def _remember(self, nodes: Array, j: int, gradients: Array) -> None:
        """See batch j's gradients, on the way to the full ones."""


class Saga(Sampled):
    """g = ∇f_j(z) − table[j] + the table's mean, and then table[j] = ∇f_j(z)."""

    def __call__(self, z: Array, k: int, first: bool = False, who: Array | slice = ALL) -> Array:
        if first:
            self._mean[:] = self._full(self._all, z, k)
        drawn = self._drawn(k)[who]
        fresh = self._gradients(self._all[who], drawn, z[who], k)
        entries = self._starts[:-1][who] + drawn
        change = fresh - self._table[entries]
        self._table[entries] = fresh
        np.add(change, self._mean[who], out=fresh)
        change /= self._shards.batches[who, None].astype(z.dtype)
        self._mean[who] += change
        return fresh

    def memory(self) -> dict[str, list[Array]]:
        return {"table": np.split(self._table, self._starts[1:-1]), "mean": list(self._mean)}

    def _allocate(self, zeros: Callable[[int], Array]) -> None:
        self._starts = np.r_[0, np.cumsum(self._shards.batches)]
        self._table, self._mean = zeros(self._starts[-1]), zeros(len(self._all))

    def _remember(self, nodes: Array, j: int, gradients: Array) -> None:
        self._table[self._starts[nodes] + j] = gradients


class Svrg(Sampled):
    """g = ∇f_j(z) − ∇f_j(snapshot) + ∇f(snapshot). Now and then the snapshot moves to z."""

    def __call__(self, z: Array, k: int, first: bool = False, who: Array | slice = ALL) -> Array:
        if first:
            self._renew(self._all, z, k)
        nodes, drawn = self._all[who], self._drawn(k)[who]
        correction = self._mean[who] - self._gradients(nodes, drawn, self._snapshot[who], k)
        self._renew(np.intersect1d(self._renewing(k), nodes), z, k)
        return np.asarray(self._gradients(nodes, drawn, z[who], k) + correction)

    def memory(self) -> dict[str, list[Array]]:
        return {"snapshot": list(self._snapshot), "mean": list(self._mean)}

    def _allocate(self, zeros: Callable[[int], Array]) -> None:
        self._snapshot, self._mean = zeros(len(self._all)), zeros(len(self._all))

    def _renew(self, nodes: Array, z: Array, k: int) -> None:
        self._snapshot[nodes], self._mean[nodes] = z[nodes], self._full(nodes, z, k)


ESTIMATORS: dict[str, type[Sampled]] = {
    "full": Sampled,
    "sampled": Sampled,
    "saga": Saga,
    "svrg": Svrg,
}
