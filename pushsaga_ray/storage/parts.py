"""A part of a checkpoint: the state of a few nodes, as one .npz file.

`meta` is JSON: the nodes' numbers, and for each the shapes of its arrays by name. The arrays of one
name are stored flat, node after node, as `state/NAME`. The zip's checksums reveal any damage.
"""

import io
import json
import math
import zipfile
from collections.abc import Mapping, Sequence
from typing import IO

import numpy as np
from numpy.lib import format as npy

from pushsaga_ray.arrays import Array, Json

NodeState = dict[str, Array]

PART_BYTES = 16e6
"""A part grows to about this size, which is all that its reader or writer must hold at a time."""


class Damaged(Exception):
    """A file was read, and is not what was written."""


def grouped(states: Mapping[int, NodeState]) -> list[list[int]]:
    """The nodes of each part."""
    groups: list[list[int]] = []
    room = 0.0
    for node, state in states.items():
        size = sum(array.nbytes for array in state.values())
        if size > room or not groups:
            groups.append([])
            room = PART_BYTES
        groups[-1].append(node)
        room -= size
    return groups


def write_part(file: IO[bytes], states: Mapping[int, NodeState]) -> None:
    pieces: dict[str, list[Array]] = {}
    for state in states.values():
        for name, array in state.items():
            pieces.setdefault(f"state/{name}", []).append(array)
    shapes = [{name: array.shape for name, array in state.items()} for state in states.values()]
    write_archive(file, {"nodes": list(states), "shapes": shapes}, pieces)


def read_part(content: bytes) -> dict[int, NodeState]:
    meta, flat = read_archive(content)
    states: dict[int, NodeState] = {}
    for node, shapes in zip(meta["nodes"], meta["shapes"], strict=True):
        states[node] = {}
        for name, shape in shapes.items():
            key, size = f"state/{name}", math.prod(shape)
            states[node][name], flat[key] = flat[key][:size].reshape(shape), flat[key][size:]
    return states


def write_archive(file: IO[bytes], meta: Json, pieces: Mapping[str, Sequence[Array]]) -> None:
    """Each entry is its pieces, flat and one after another. Joining them would take memory."""
    text = np.frombuffer(json.dumps(meta | {"entries": list(pieces)}).encode(), np.uint8)
    with zipfile.ZipFile(file, "w") as archive:
        for key, arrays in {"meta": [text], **pieces}.items():
            dtype, size = arrays[0].dtype, sum(array.size for array in arrays)
            with archive.open(f"{key}.npy", "w", force_zip64=True) as entry:
                header = {"descr": dtype.str, "fortran_order": False, "shape": (size,)}
                npy.write_array_header_1_0(entry, header)
                for array in arrays:
                    flat = array.astype(dtype, casting="safe", copy=False).ravel()
                    entry.write(flat.view("u1").data)


def read_archive(content: bytes) -> tuple[Json, dict[str, Array]]:
    try:
        with np.load(io.BytesIO(content)) as archive:
            arrays = dict(archive)
            meta = json.loads(arrays.pop("meta").tobytes())
            if set(meta.get("entries", ())) - set(arrays):
                raise Damaged
    except MemoryError:
        raise
    except Exception:  # zipfile and NumPy raise a dozen kinds
        raise Damaged from None
    return meta, arrays
