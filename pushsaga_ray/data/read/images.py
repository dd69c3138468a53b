"""The named data sets, and folders of IDX files."""

import gzip
import math
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.data.read.in_memory import from_arrays
from pushsaga_ray.data.table import Table
from pushsaga_ray.errors import InputError, require_torch
from pushsaga_ray.text import open_bytes

DOWNLOADS = {"mnist": "MNIST", "fashion-mnist": "FashionMNIST", "cifar10": "CIFAR10"}
NAMES = ("digits", *DOWNLOADS)


def read_named(name: str) -> tuple[Table, Table]:
    if name == "digits":
        # Importing scikit-learn takes longer than training on these rows; its file is enough.
        package = Path(find_spec("sklearn").origin).parent  # type: ignore[union-attr, arg-type]
        with gzip.open(package / "datasets" / "data" / "digits.csv.gz") as file:
            rows = np.loadtxt(file, delimiter=",", dtype=np.uint8)
        table = from_arrays(rows[:, :-1].reshape(-1, 1, 8, 8), rows[:, -1], name)
        return table.take(slice(1500)), table.take(slice(1500, None))
    require_torch(f"Downloading {name}", "torchvision")
    from pushsaga_ray.torch.data.downloads import downloaded

    train, test = (downloaded(name, DOWNLOADS[name], train) for train in (True, False))
    return train, test


def read_idx_folder(folder: Path) -> tuple[Table, Table | None]:
    """The four files of MNIST's layout, here or in a `raw` folder below as torchvision has it."""
    places = [folder, folder / "raw", *sorted(folder.glob("*/raw"))]
    places = [place for place in places if _idx_file(place, "train", "images")]
    if not places:
        raise InputError(
            f"{folder} holds no Parquet or CSV files, no images, and no IDX files such as "
            f"train-images-idx3-ubyte.gz. For one table a node, use --shards '{folder}/*'."
        )
    if len(places) > 1 and places[0] != folder:
        raise InputError(f"{folder} holds several data sets. Name one, such as {places[0]}.")

    def read(part: str) -> Table:
        images, labels = (_idx_file(places[0], part, what) for what in ("images", "labels"))
        if not images or not labels:
            raise InputError(
                f"{places[0]} lacks its {part}-{'labels' if images else 'images'} file."
            )
        return from_arrays(_idx(images)[:, None], _idx(labels), str(images))

    has_test = any(_idx_file(places[0], "t10k", what) for what in ("images", "labels"))
    return read("train"), read("t10k") if has_test else None


def _idx_file(folder: Path, part: str, what: str) -> Path | None:
    return min((p for p in folder.glob(f"*{part}-{what}?idx*") if p.is_file()), default=None)


def _idx(path: Path) -> Array:
    with open_bytes(path) as file:
        content = file.read()
    if len(content) < 4 or content[:3] != b"\0\0\x08" or not content[3]:
        raise InputError(f"{path} is not an IDX file of bytes, or is truncated. Copy it again.")
    start = 4 + 4 * content[3]
    shape = [int.from_bytes(content[i : i + 4]) for i in range(4, start, 4)]
    if len(content) != start + math.prod(shape):
        raise InputError(
            f"{path} is truncated or corrupt: it has {len(content):,} bytes, and its header "
            f"promises {start + math.prod(shape):,}. Copy it again."
        )
    return np.frombuffer(content, np.uint8, offset=start).reshape(shape)
