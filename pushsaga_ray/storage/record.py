"""What is known of a run apart from its model, and the files that hold it."""

import csv
import io
import json
import math
import tomllib
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import IO

import numpy as np
import tomli_w

from pushsaga_ray.arrays import Array, Json
from pushsaga_ray.errors import InputError, counted, size_text
from pushsaga_ray.graphs.graph import Graph
from pushsaga_ray.inference.coefficients import read_rows
from pushsaga_ray.outputs import EVENTS
from pushsaga_ray.storage.folder import Folder, require_known_format
from pushsaga_ray.text import inert
from pushsaga_ray.usercode import Keywords

EVENTS_SUFFIX = ".pushsaga"
_WHOLE = ("epoch", "round", "bytes_sent", "gradient_evaluations")


@dataclass(frozen=True)
class Record:
    config: Json
    summary: Json
    metrics: list[Json]
    graph: Graph
    coefficients: Sequence[Json] = ()
    covariance: Array | None = None

    def column(self, name: str) -> np.ndarray:
        """One column of the metrics, with NaN where it is empty."""
        return np.array([row.get(name) for row in self.metrics], float)

    def save(self, folder: Folder) -> None:
        write_graph(folder, self.graph)
        write_config(folder, self.config)
        folder.write("metrics.csv", as_csv(self.metrics))
        if self.coefficients:
            folder.write("coefficients.csv", as_csv(self.coefficients))
        if self.covariance is not None:
            with folder.writing("covariance.npy") as file:
                np.save(file, self.covariance)
        self.save_summary(folder)

    def save_summary(self, folder: Folder) -> None:
        summary = {key: _finite(value) for key, value in self.summary.items()}
        folder.write("summary.json", json.dumps(summary, indent=2, ensure_ascii=False) + "\n")

    @classmethod
    def load(cls, folder: Folder, summary: Json | None = None) -> "Record":
        """An unfinished run has no summary.json, so its `summary` is given."""
        text = json.dumps(summary) if summary else folder.read("summary.json")
        contents = [folder.read(name) for name in ("metrics.csv", "graph.npz")]
        table = folder.read("coefficients.csv") if folder.has("coefficients.csv") else b""
        try:
            figures = json.loads(text)
            require_known_format(figures["format_version"], str(folder))
            metrics = [
                {k: (int if k in _WHOLE else float)(v) if v else None for k, v in row.items()}
                for row in csv.DictReader(io.StringIO(contents[0].decode("utf-8-sig")))
            ]
            arrays = dict(np.load(io.BytesIO(contents[1])))
            graph = Graph(tuple(arrays.pop("names").tolist()), **arrays)
            coefficients = read_rows(table)
            has_errors = figures.get("parameters") and folder.has("covariance.npy")
            covariance = np.load(folder.reading("covariance.npy")) if has_errors else None
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"A file in {folder} is damaged ({error}). `pushsaga resume {folder.argument}` "
                "writes it again."
            ) from None
        return cls(read_config(folder), figures, metrics, graph, coefficients, covariance)


def verdict(summary: Json) -> str:
    """How the run ended, in a line or two."""
    figures = {
        "gap {:.2g}": summary["gap"],
        "gap at most {:.2g}": summary.get("gap_bound") if summary["gap"] is None else None,
        "objective {:.15g}": summary["objective"],
        "test accuracy {:.4f}": summary["test_accuracy"],
        "test AUC {:.4f}": summary.get("test_auc"),
        "test concordance {:.4f}": summary.get("test_concordance"),
        "test RMSE {:.4g}": summary.get("test_rmse"),
        "test R² {:.4f}": summary.get("test_r2"),
        "step {:g}": summary["step_size"],
    }
    text = ", ".join(form.format(value) for form, value in figures.items() if value is not None)
    kind = "preconditioned round" if summary.get("preconditioned") else "round"
    return (
        f"{summary['status'].capitalize()} after {counted(summary['epochs'], 'epoch')} "
        f"({counted(summary['rounds'], kind)}, {size_text(summary['bytes_sent'])} sent, "
        f"{summary['train_seconds']:.1f} s): {text}.\n{validation_text(summary)}"
        f"{summary['message']}"
    ).strip()


def validation_text(summary: Json) -> str:
    """A line on the cross-validation, if there was one."""
    if not (found := summary.get("validation")):
        return ""
    names = {
        "test_loss": "loss",
        "test_accuracy": "accuracy",
        "test_auc": "AUC",
        "test_rmse": "RMSE",
        "test_concordance": "concordance",
    }
    figures = [
        f"{name} {found[key]:.4g}" + (f" ± {error:.2g}" if (error := found[f"{key}_se"]) else "")
        for key, name in names.items()
        if key in found
    ]
    way = "each site left out" if found["folds"] == "sites" else f"{found['folds']} folds"
    ending = "" if found["status"] in ("converged", "finished") else f" A fit {found['status']}."
    return f"Cross-validated with {way}: {', '.join(figures) or 'no figure'}.{ending}\n"


def time_text(summary: Json) -> str:
    """Where the whole time of the last call went."""
    seconds = summary["seconds"]
    phases = ", ".join(f"{name} {taken:.1f}" for name, taken in seconds.items() if taken >= 0.05)
    return f"It took {sum(seconds.values()):.1f} s in all" + (f": {phases}." if phases else ".")


def write_graph(folder: Folder, graph: Graph) -> None:
    arrays: Keywords = {} if graph.positions is None else {"positions": graph.positions}
    arrays |= {name: getattr(graph, name) for name in ("names", "sources", "targets", "phases")}
    with folder.writing("graph.npz") as file:
        np.savez_compressed(file, **arrays)


def write_trace(folder: Folder, trace: Mapping[str, Array]) -> None:
    if trace:
        with folder.writing("trace.npz") as file, zipfile.ZipFile(file, "w") as archive:
            for key, array in trace.items():  # np.savez would take a key "file" for its own
                with archive.open(f"{key}.npy", "w", force_zip64=True) as entry:
                    np.save(entry, array)


def read_trace(folder: Folder) -> dict[str, Array]:
    if not folder.has("trace.npz"):
        return {}
    try:
        return dict(np.load(io.BytesIO(folder.read("trace.npz"))))
    except (zipfile.BadZipFile, ValueError, EOFError):
        raise InputError(f"{folder}/trace.npz is damaged. A resume writes it again.") from None


def event_files(folder: Folder) -> list[str]:
    """Those that a run wrote for TensorBoard. The user may keep others beside them."""
    return [name for name in folder.names(EVENTS) if name.endswith(EVENTS_SUFFIX)]


def write_config(folder: Folder, config: Mapping[str, object], name: str = "config.toml") -> None:
    folder.write(name, tomli_w.dumps(config))


def read_config(folder: Folder, name: str = "config.toml") -> Json:
    try:
        return tomllib.loads(folder.read(name).decode("utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise InputError(f"{folder}/{name} is not valid TOML: {error}.") from None


def as_csv(rows: Sequence[Mapping[str, object]]) -> str:
    names = list(dict.fromkeys(name for row in rows for name in row))
    text = io.StringIO()
    write_rows(text, [names, *([row.get(name) for name in names] for row in rows)])
    return text.getvalue()


def write_rows(file: IO[str], rows: Iterable[Iterable[object]]) -> None:
    """CSV in which text stays text."""
    csv.writer(file, lineterminator="\n").writerows(map(inert, row) for row in rows)


def _finite(value: object) -> object:
    """JSON has no NaN."""
    return None if isinstance(value, float) and not math.isfinite(value) else value
