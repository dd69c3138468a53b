"""A `ray.data.Dataset` as chunks that the nodes fetch. The driver sees only their row counts."""

import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeGuard

from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.read.pieces import Chunk, Listing
from pushsaga_ray.errors import InputError, RunError

if TYPE_CHECKING:
    import pyarrow as pa
    from ray import ObjectRef
    from ray.data import Dataset

_BYTES_A_CELL = 8


def is_dataset(source: object) -> TypeGuard["Dataset"]:
    return isinstance(source, getattr(sys.modules.get("ray.data"), "Dataset", ()))


@dataclass(frozen=True, eq=False)
class Block(Chunk):
    ref: "ObjectRef"

    def wait(self, seconds: float) -> None:
        import ray

        ray.wait([self.ref], timeout=seconds, fetch_local=False)

    def read(self, options: ReadOptions) -> "pa.Table":
        import ray

        try:
            if len(block := ray.get(self.ref)) == self.size:
                return block
            cause = "it came back with other rows"
        except ray.exceptions.ObjectLostError as error:
            cause = type(error).__name__
        raise RunError(
            f"A block of {self.name} is lost, and Ray cannot make it again ({cause}). Write the "
            "rows to a shared folder, and train on that."
        )


def listing_of_dataset(dataset: "Dataset", origin: str) -> Listing:
    """It is run once, since a lazy or shuffled one may give other rows each time. It keeps its
    order, which the numbers of a run depend on.
    """
    import ray

    arrow = dataset.map_batches(
        _as_it_is, batch_format="pyarrow", batch_size=None, zero_copy_batch=True
    )
    options = arrow.context.execution_options
    was_ordered, options.preserve_order = options.preserve_order, True
    try:
        bundles = list(arrow.materialize().iter_internal_ref_bundles())
    except ray.exceptions.RayError as error:
        raise InputError(f"Running {origin} has failed: {error}") from error
    finally:
        options.preserve_order = was_ordered
    blocks, rows = [], 0
    for bundle in bundles:
        for ref, metadata in zip(bundle.block_refs, bundle.metadata, strict=True):
            blocks.append(Block(origin, metadata.num_rows, rows, ref))
            rows += metadata.num_rows
    if not rows:
        raise InputError(f"{origin} has no rows.")
    cells = sum(bundle.size_bytes() for bundle in bundles) / _BYTES_A_CELL
    return Listing(origin, blocks, cells, has_fixed_chunks=False)


def _as_it_is(batch: "pa.Table") -> "pa.Table":
    """Blocks of pandas become Arrow's on the way here, so that no node needs pandas."""
    return batch
