"""model.npz: the parameters and the preprocessing. It needs none of the model's code."""

import json
import zipfile
from dataclasses import fields, replace
from typing import IO, NamedTuple

import numpy as np

from pushsaga_ray.arrays import Array, Json
from pushsaga_ray.data.encoder import Encoder
from pushsaga_ray.data.formula.design import Designed
from pushsaga_ray.data.normalisation import Normalisation
from pushsaga_ray.data.schema.schema import Schema
from pushsaga_ray.errors import InputError
from pushsaga_ray.storage import migrations
from pushsaga_ray.storage.folder import FORMAT_VERSION, Folder, require_known_format

LATEST = "latest.npz"
"""The model at the last checkpoint, with a summary. It goes when the run has written its result."""
_VECTORS = ("fill", "centre", "scale")


class StoredModel(NamedTuple):
    z: Array
    nodes: Array
    encoder: Encoder
    torch_state: dict[str, Array]

    def write(self, file: IO[bytes], summary: Json | None = None) -> None:
        encoder = self.encoder
        meta = {
            "format_version": FORMAT_VERSION,
            "schema": {f.name: getattr(encoder.schema.raw, f.name) for f in fields(Schema)},
            "preprocess": encoder.preprocess,
            "constant": encoder.constant,
            "normalisation": encoder.normalisation,
        }
        meta |= {"through_origin": True} if encoder.through_origin else {}
        meta |= {"design": encoder.schema.design} if isinstance(encoder.schema, Designed) else {}
        meta |= {"summary": summary} if summary else {}
        arrays = {name: getattr(encoder, name) for name in _VECTORS}
        if encoder.schema.classes is not None:
            classes = np.array(encoder.schema.classes)
            arrays["classes"] = classes.astype(str) if classes.dtype == object else classes
        arrays |= {f"torch.{name}": array for name, array in self.torch_state.items()}
        np.savez(file, z=self.z, nodes=self.nodes, meta=json.dumps(meta), **arrays)

    @classmethod
    def read(cls, folder: Folder) -> "tuple[StoredModel, Json | None]":
        """The newest of a run. That of an unfinished one comes with its summary."""
        name = LATEST if folder.has(LATEST) and not folder.has("summary.json") else "model.npz"
        with folder.reading(name) as file:
            try:
                with np.load(file) as archive:
                    arrays = dict(archive)
                meta = migrations.model_meta(json.loads(str(arrays["meta"])))
            except (zipfile.BadZipFile, ValueError, KeyError, EOFError, OSError):
                raise InputError(
                    f"{folder}/{name} is damaged. `pushsaga resume {folder.argument}` "
                    "writes it again."
                ) from None
        require_known_format(meta["format_version"], f"{folder}/{name}")
        fill, centre, scale = (arrays[name] for name in _VECTORS)
        schema = Schema(**meta["schema"])
        schema = Designed.of(schema, meta["design"]) if "design" in meta else schema
        colours = Normalisation(*map(tuple, meta["normalisation"]))
        encoder = Encoder(
            schema, meta["preprocess"], fill, centre, scale, meta["constant"], colours
        )
        encoder = replace(encoder, through_origin=meta.get("through_origin", False))
        state = {name[6:]: array for name, array in arrays.items() if name.startswith("torch.")}
        return cls(arrays["z"], arrays["nodes"], encoder, state), meta.get("summary")
