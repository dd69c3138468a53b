"""A trained model with its preprocessing, and its file, model.npz."""

import json
import warnings
import zipfile
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import IO, TYPE_CHECKING

import numpy as np
from scipy import special

from pushsaga_ray.arrays import Array
from pushsaga_ray.cluster.datasets import is_dataset, listing_of_dataset
from pushsaga_ray.config.inputs import read_options
from pushsaga_ray.config.settings import Settings
from pushsaga_ray.costs.cost import NO_PREDICTIONS
from pushsaga_ray.data.chunks import spans
from pushsaga_ray.data.encoder import Encoder
from pushsaga_ray.data.normalisation import Normalisation
from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.read import sources
from pushsaga_ray.data.schema.schema import Schema, require_finite
from pushsaga_ray.data.table import Table
from pushsaga_ray.data.weighting import with_roles
from pushsaga_ray.errors import InputError, counted, printable, some
from pushsaga_ray.storage import migrations
from pushsaga_ray.storage.folder import FORMAT_VERSION, Folder, require_known_format
from pushsaga_ray.text import fold

if TYPE_CHECKING:
    from pushsaga_ray.node.backend import Architecture, Backend

_ROWS_A_CHUNK = 4096
_VECTORS = ("fill", "centre", "scale")


@dataclass(frozen=True)
class Model:
    """Its methods take raw rows: an array, a DataFrame, a Dataset, a file or a folder."""

    z: Array
    """The mean of the nodes' parameters."""
    nodes: Array
    """Each node's own parameters, n × p."""
    encoder: Encoder
    settings: Settings
    torch_state: dict[str, Array] = field(default_factory=dict)
    """A torch module's pooled buffers, and how its output is read."""

    @property
    def classes(self) -> Array | None:
        classes = self.encoder.schema.classes
        is_mixed = len({isinstance(label, str) for label in classes or ()}) > 1
        return None if classes is None else np.array(classes, object if is_mixed else None)

    @cached_property
    def backend(self) -> "Backend":
        return self.settings.kind.backend(self.encoder, self.torch_state)

    @property
    def architecture(self) -> "Architecture":
        return self.backend.model

    @property
    def read_options(self) -> ReadOptions:
        return self.encoder.schema.for_prediction(read_options(self.settings))

    def read(self, X: object, is_raw: bool = False) -> Table:
        """A table is taken to come from here, unless it `is_raw` from a reader."""
        if isinstance(X, Table) and not is_raw:
            return X
        options = self.read_options
        source = listing_of_dataset(X, "the Dataset") if is_dataset(X) else X
        table = sources.read(source, options)[0]
        require_finite(table)
        return with_roles(table, options)

    def remarks(self, table: Table) -> list[str]:
        """What the user should know about how these rows are read."""
        schema = self.encoder.schema
        used = set(map(fold, schema.names))
        empty = sum(c.empty.sum() for name, c in table.columns.items() if fold(name) in used)
        gaps = f"{table.origin}: {counted(empty, 'empty cell')}, treated as in training."
        placed = f"{table.origin} has no header; its columns are taken as {some(table.order, 20)}."
        is_moved = not table.has_header and list(table.order) != schema.order[: len(table.order)]
        notes = [placed] * (is_moved and bool(schema.order)) + [gaps] * bool(empty)
        return notes + schema.surprises(replace(table, labels=None))

    def scores(self, X: object) -> Array:
        """The model's raw outputs, a row for each row of X."""
        if self.settings.costs is not None:
            raise InputError(NO_PREDICTIONS)
        table = self.read(X)
        self.encoder.schema.require_like(table)
        if table is not X:  # Whoever read the table has its remarks.
            notes = table.notes if table.files is not None or sources.names_files(X) else ()
            for note in (*notes, *self.encoder.schema.surprises(replace(table, labels=None))):
                warnings.warn(printable(note), stacklevel=2)
        least = self.backend.least_to_predict
        if table.items is not None:
            size, items = self.settings.batch_size or 1, self.encoder.items(table)
            batches = (items.batch(rows)[0] for rows in spans(len(table), size, least))
            return _joined([self.architecture.scores(self.z, batch) for batch in batches])
        chunks = map(table.take, spans(len(table), _ROWS_A_CHUNK, least))
        scores = np.concatenate(
            [self.architecture.scores(self.z, self.encoder.encode(c, float)) for c in chunks]
        )
        return scores if table.offsets is None else scores + table.offsets[:, None]

    def predict_proba(self, X: object) -> Array:
        """A column for each of `classes`."""
        if self.classes is None:
            raise InputError("This model predicts a number, not probabilities. Use predict.")
        return probabilities(self.scores(X))

    def predict(self, X: object) -> Array:
        """The original labels, or for regression the values; raw outputs for several columns."""
        if self.classes is None:
            scores = self.scores(X)
            if family := self.backend.family:
                scores = family.predict(scores)
            return scores if self.encoder.schema.target_layout else scores[:, 0]
        return np.asarray(self.classes[self.predict_proba(X).argmax(axis=1)])

    def save(self, file: IO[bytes]) -> None:
        encoder = self.encoder
        meta = {
            "format_version": FORMAT_VERSION,
            "schema": {f.name: getattr(encoder.schema, f.name) for f in fields(Schema)},
            "preprocess": encoder.preprocess,
            "constant": encoder.constant,
            "normalisation": encoder.normalisation,
        }
        meta |= {"through_origin": True} if encoder.through_origin else {}
        arrays = {name: getattr(encoder, name) for name in _VECTORS}
        if encoder.schema.classes is not None:
            classes = np.array(encoder.schema.classes)
            arrays["classes"] = classes.astype(str) if classes.dtype == object else classes
        arrays |= {f"torch.{name}": array for name, array in self.torch_state.items()}
        np.savez(file, z=self.z, nodes=self.nodes, meta=json.dumps(meta), **arrays)

    @classmethod
    def load(cls, folder: Folder, settings: Settings) -> "Model":
        with folder.reading("model.npz") as file:
            try:
                with np.load(file) as archive:
                    arrays = dict(archive)
                meta = migrations.model_meta(json.loads(str(arrays["meta"])))
            except (zipfile.BadZipFile, ValueError, KeyError, EOFError, OSError):
                raise InputError(
                    f"{folder}/model.npz is damaged. `pushsaga resume {folder.argument}` "
                    "writes it again."
                ) from None
        require_known_format(meta["format_version"], f"{folder}/model.npz")
        fill, centre, scale = (arrays[name] for name in _VECTORS)
        schema = Schema(**meta["schema"])
        colours = Normalisation(*map(tuple, meta["normalisation"]))
        encoder = Encoder(
            schema, meta["preprocess"], fill, centre, scale, meta["constant"], colours
        )
        encoder = encoder.without_intercept() if meta.get("through_origin") else encoder
        state = {name[6:]: array for name, array in arrays.items() if name.startswith("torch.")}
        return cls(arrays["z"], arrays["nodes"], encoder, settings, state)


def _joined(scores: list[Array]) -> Array:
    if len({part.shape[1:] for part in scores}) > 1:
        raise InputError("The outputs differ in length from batch to batch. Call result.module.")
    return np.concatenate(scores)


def probabilities(scores: Array) -> Array:
    """A single score is the log-odds of the second of two classes."""
    if scores.shape[1] == 1:
        scores = np.c_[np.zeros(len(scores)), scores]
    return np.asarray(special.softmax(scores.astype(float), axis=1))
