"""A table that lies in many chunks, and how it is cut into a run of pieces for each node."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.table import Table

if TYPE_CHECKING:
    import pyarrow as pa

_UNEVENNESS = 0.05
"""A cut moves by up to this share of a node's part, if it then falls between two chunks."""


@dataclass(frozen=True, eq=False)
class Chunk(ABC):
    """What can only be read whole: some row groups, a block of a Dataset, or a CSV file."""

    name: str
    size: int
    """Its rows. Those of a CSV file are unknown, so there it is the bytes."""
    before: int
    """The rows that precede it in whatever has that name."""

    @abstractmethod
    def read(self, options: ReadOptions) -> "pa.Table | Table | None":
        """Typed cells, or a table if it had to be parsed. None if there are no rows."""

    def wait(self, seconds: float) -> None:
        """Until it exists again, if it was lost with a host."""
        return


class Piece(NamedTuple):
    """From `start` to `stop` of a chunk's size."""

    chunk: Chunk
    start: int
    stop: int


class Part(NamedTuple):
    """Consecutive rows of a table."""

    origin: str
    pieces: Sequence[Piece]
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Listing:
    """All that the driver knows of a table that it does not read."""

    origin: str
    chunks: Sequence[Chunk]
    cells: float
    """Roughly its rows times its columns."""
    notes: Sequence[str] = ()
    has_fixed_chunks: bool = True
    """Whether the same rows will lie in the same chunks when the run is resumed."""

    @property
    def identity(self) -> str:
        """It changes if files come, go or change their size."""
        sizes = [chunk.size for chunk in self.chunks]
        return repr(sizes if self.has_fixed_chunks else sum(sizes))

    def whole(self) -> Part:
        return self.deal(1)[0]

    def deal(self, nodes: int) -> list[Part]:
        """Parts of about one size. Each row is in just one, and the order stays."""
        edges = np.cumsum([0, *(chunk.size for chunk in self.chunks)]).tolist()
        cuts = [edges[-1] * node // nodes for node in range(nodes + 1)]
        slack = _UNEVENNESS * edges[-1] / nodes * self.has_fixed_chunks
        for node, cut in enumerate(cuts):
            nearest = edges[np.abs(np.subtract(edges, cut)).argmin()]
            cuts[node] = nearest if abs(nearest - cut) <= slack else cut
        parts = []
        for node in range(nodes):
            start, stop = cuts[node : node + 2]
            first, end = np.searchsorted(edges, start, "right") - 1, np.searchsorted(edges, stop)
            pieces = [
                Piece(chunk, max(start - edge, 0), min(stop - edge, chunk.size))
                for chunk, edge in zip(self.chunks[first:end], edges[first:end], strict=True)
            ]
            kept = [piece for piece in pieces if piece.start < piece.stop]
            parts.append(Part(self.origin, kept, self.notes))
        return parts
