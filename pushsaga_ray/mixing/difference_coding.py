"""Mixing over thin links, by difference coding.

A sender and its receivers keep the same copy v̂ of its row. The message is Q(v − v̂), which all add
to v̂, and mixing is v ← v + (B − I)v̂. That conserves mass whatever Q is, and the differences
shrink as the run converges, so Q's error does too.
"""

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.errors import InputError
from pushsaga_ray.mixing.compressors import Compressor
from pushsaga_ray.mixing.exchange import Exchanges
from pushsaga_ray.mixing.kernel import Sparse
from pushsaga_ray.mixing.mixer import Mixer
from pushsaga_ray.mixing.requests import Weights


class Copy:
    """v̂ for the rows of an array, its ghost rows included."""

    def __init__(self, v: Array, nodes: int, compressor: Compressor, packed: list[Array]) -> None:
        self._v, self._compressor, self._packed = v[:nodes], compressor, packed
        self.rows = np.zeros_like(v)
        self.has_begun = np.zeros((nodes, 1), bool)
        self.knows_ghosts = False
        """A checkpoint holds only a node's own row."""

    def message(self) -> list[Array]:
        """The arrays to exchange. The first message after a start is the row itself."""
        nodes = len(self._v)
        if not self.has_begun[0, 0]:
            self.rows[:nodes] = self._v
            return [self.rows]
        with np.errstate(all="ignore"):
            parts = _parts(self._compressor.pack(self._v - self.rows[:nodes]))
        if [(p.shape, p.dtype) for p in parts] != [
            (p[:nodes].shape, p.dtype) for p in self._packed
        ]:
            raise _fault(self._compressor, "`pack` must always give the same shapes and types")
        for room, part in zip(self._packed, parts, strict=True):
            room[:nodes] = part
        return self._packed

    def take_in(self) -> None:
        if self.has_begun[0, 0]:
            with np.errstate(all="ignore"):
                self.rows += self._compressor.unpack(self.rows.shape[1], *self._packed)
        self.has_begun[:] = self.knows_ghosts = True


class CompressedMixer(Mixer):
    """Single numbers, such as y, go whole. Each graph of a period has copies of its own, since a
    sender has other receivers in it.
    """

    def attach(self, y: Array, threads: int, d: Array | None = None) -> None:
        assert self.links.compressor is not None
        self._compressor = self.links.compressor
        self._names: dict[int, str] = {}
        self._copies: dict[int, list[Copy]] = {}
        self._scratch: dict[int, Array] = {}
        super().attach(y, threads, d)

    def carry(self, name: str, v: Array) -> None:
        super().carry(name, v)
        if v.shape[1] > 1:
            arguments = v, len(self.nodes), self._compressor, _room(self._compressor, v)
            self._copies[id(v)] = [Copy(*arguments) for _ in range(self.graph.period)]
            self._names[id(v)], self._scratch[v.shape[1]] = name, np.zeros_like(v)

    def exchange(self, k: int, *arrays: Array, first_descend: float = 0.0) -> Exchanges:
        self._descend(arrays[0], first_descend)
        phase = k % self.graph.period
        copies = {id(v): self._copies[id(v)][phase] for v in arrays if id(v) in self._copies}
        if restored := [c.rows for c in copies.values() if c.has_begun[0, 0] > c.knows_ghosts]:
            counted = self.take_sent()  # which a resume must not change
            yield from super().exchange(k, *restored)
            self.take_sent()
            self._bytes = counted
        messages = [copies[id(v)].message() if id(v) in copies else [v] for v in arrays]
        yield from super().exchange(k, *(part for message in messages for part in message))
        for copy in copies.values():
            copy.take_in()

    def mix(
        self,
        v: Array,
        first_descend: float = 0.0,
        then_descend: float = 0.0,
        weights: Weights = "push",
    ) -> None:
        """`exchange` has taken the step `first_descend` already."""
        if id(v) not in self._copies:
            return super().mix(v, 0.0, then_descend, weights)
        copy = self._copies[id(v)][self._k % self.graph.period].rows
        nodes, flow = len(self.nodes), self._scratch[v.shape[1]]
        flow[:] = copy
        super().mix(flow, weights=weights)
        with np.errstate(all="ignore"):
            flow[:nodes] -= copy[:nodes]
            v[:nodes] += flow[:nodes]
        self._descend(v, then_descend)

    def memory(self) -> dict[str, list[Array]]:
        return {
            f"{kind}_{self._names[key]}_{phase}": list(array[: len(self.nodes)])
            for key, copies in self._copies.items()
            for phase, copy in enumerate(copies)
            for kind, array in (("copy", copy.rows), ("begun", copy.has_begun))
        }

    def _descend(self, v: Array, alpha: float) -> None:
        if alpha:
            with np.errstate(all="ignore"):
                v[: len(self.nodes)] -= alpha * self._d[: len(self.nodes)]

    def _sparse(self, weights: Array) -> Sparse:
        pace = self._compressor.pace
        return super()._sparse(pace * weights + (1 - pace) * ~self.graph.links[self.incoming])


def _room(compressor: Compressor, v: Array) -> list[Array]:
    """Arrays for the packed rows of v, once the compressor has passed a trial."""
    trial = np.cos(np.arange(2.0 * v.shape[1])).astype(v.dtype).reshape(2, -1)
    try:
        parts = _parts(compressor.pack(trial.copy()))
        back = np.asarray(compressor.unpack(v.shape[1], *parts))
    except Exception as error:
        raise _fault(compressor, f"it fails with `{type(error).__name__}: {error}`") from error
    if not all(part.ndim and len(part) == 2 and part.dtype.kind in "fiub" for part in parts):
        raise _fault(compressor, "`pack` must give arrays of numbers with a row for each row of v")
    if back.shape != trial.shape:
        raise _fault(compressor, f"`unpack` gives the shape {back.shape} for {trial.shape}")
    return [np.ascontiguousarray(part[:1].repeat(len(v), axis=0)) for part in parts]


def _parts(packed: object) -> list[Array]:
    return [np.asarray(part) for part in (packed if isinstance(packed, tuple) else [packed])]


def _fault(compressor: Compressor, text: str) -> InputError:
    return InputError(f"The compressor {type(compressor).__name__} cannot be used: {text}.")
