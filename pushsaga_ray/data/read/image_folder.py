"""A folder of image files, with a sub-folder for each class."""

import hashlib
import os
import random
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.data import pixels
from pushsaga_ray.data.limits import MOST_CLASSES
from pushsaga_ray.data.normalisation import Normalisation
from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.read.in_memory import from_arrays
from pushsaga_ray.data.read.splits import Classes, Parts, splits
from pushsaga_ray.data.table import Column, Split, Table
from pushsaga_ray.errors import InputError, counted, detail, size_text, some

_FORMAT_2_SUFFIXES = (
    ".jpg",
    ".jpeg",
    ".png",
    ".bmp",
    ".gif",
    ".ppm",
    ".pgm",
    ".tif",
    ".tiff",
    ".webp",
)
SUFFIXES = (
    *_FORMAT_2_SUFFIXES,
    *(".jfif", ".jpe", ".mpo", ".apng", ".avif", ".jp2", ".j2k", ".jpx", ".pbm", ".pnm", ".pfm"),
    *(".dib", ".tga", ".pcx", ".ico", ".qoi", ".sgi", ".dds", ".psd", ".im", ".xbm", ".xpm"),
)
_SYSTEM_FILES = (".ds_store", "._", "thumbs.db", "desktop.ini")
_TEST_FOLDERS = ("test", "val", "valid", "validation")
_USUAL_SIDE = 224
_MOST_BYTES = 4e9


@dataclass(frozen=True)
class Images:
    """A data set of pairs (normalised image, 0). It holds the files' names and no pixel."""

    root: str
    names: Array
    shape: tuple[int, ...]
    keeps_content: bool
    """False for runs of formats 1 and 2, which turn every pixel into a byte."""
    levels: Array | None
    """See `pixels.scan`."""
    ranges: pixels.Ranges = field(default_factory=dict)
    """Of the training rows of all sites."""
    normalisation: Normalisation = field(default_factory=Normalisation)
    augments: bool = False
    """Whether it shifts an image by up to an eighth of its side, and mirrors every other one."""

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, position: int) -> tuple[Array, int]:
        image = self.values(position)
        if self.levels is not None:
            row = pixels.on_byte_scale(image.reshape(1, -1), self.levels[[position]], self.ranges)
            image = row.reshape(self.shape).astype(np.float32)
        if self.augments:
            (height, width), down, right = self.shape[1:], *(side // 8 for side in self.shape[1:])
            image = np.pad(image, [(0, 0), (down, down), (right, right)], "reflect")
            top, left = random.randint(0, 2 * down), random.randint(0, 2 * right)
            image = image[:, top : top + height, left : left + width]
            image = image[..., :: random.choice((1, -1))]
        return self.normalisation.apply(image), 0

    def values(self, position: int) -> Array:
        """As stored, channels first. An image of another size is scaled and cropped centrally."""
        from PIL import ImageOps

        with pixels.opened(os.path.join(self.root, os.fsdecode(self.names[position]))) as file:
            image = pixels.content(file) if self.keeps_content else pixels.content_as_bytes(file)
        if not (self.keeps_content and image.mode == "F"):
            image = image.convert("L" if self.shape[0] == 1 else "RGB")
        size = self.shape[2], self.shape[1]
        image = image if image.size == size else ImageOps.fit(image, size)
        values = np.atleast_3d(np.asarray(image)).transpose(2, 0, 1)
        return np.array(np.broadcast_to(values, self.shape), order="C")


def is_image(name: str) -> bool:
    return name.lower().endswith(SUFFIXES) and not name.startswith(".")


def holds_images(folder: Path) -> bool:
    """IDX files come first, whatever pictures lie beside them."""
    if any(next(folder.glob(f"{below}*train-images?idx*"), 0) for below in ("", "raw/", "*/raw/")):
        return False
    return any(any(map(is_image, files)) for _, _, files in os.walk(folder, followlinks=True))


def read_images(path: Path, options: ReadOptions) -> Split:
    """The training rows, and those of a split to test on if there is one."""
    if not options.rules.folders:
        return _read_as_format_2(path, options)
    root, files = (path, _files(path)) if path.is_dir() else (path.parent, [(path.name,)])
    images = [f for f in files if is_image(f[-1]) and not any(p.startswith(".") for p in f)]
    notes = _left_out(set(files) - set(images), "file", "hidden, or of no known type of image")
    if not options.labelled:
        names = [os.sep.join(file) for file in images]
        return _table(root, names, None, options, path).noting(*notes), None
    found = splits(images, str(path))
    unused = set(images) - set(found.train) - set(found.test)
    notes += _left_out(unused, "image", "outside the classes' folders that train and test")
    train = _split(root, found.train, options).noting(*found.notes, *notes)
    if not found.test:
        return train, None
    return train, _split(root, found.test, replace(options, shape=train.shape))


def _files(root: Path) -> list[Parts]:
    """All but those that an operating system leaves behind."""

    def refuse(error: OSError) -> None:
        raise InputError(
            f"{detail(error.filename, 'A folder')} cannot be listed: {error.strerror}."
        )

    files: list[Parts] = []
    for folder, below, names in os.walk(root, onerror=refuse, followlinks=True):
        below[:] = [name for name in below if name not in ("__MACOSX", "__pycache__", ".git")]
        above = Path(folder).relative_to(root).parts
        files += [(*above, name) for name in names if not name.lower().startswith(_SYSTEM_FILES)]
    return sorted(files, key=os.sep.join)


def _left_out(files: set[Parts], noun: str, why: str) -> list[str]:
    if not files:
        return []
    places = sorted({os.path.join(f[0], "") if len(f) > 1 else f[0] for f in files})
    names = sorted(map(os.sep.join, files)) if len(files) <= 3 or noun == "file" else places
    count, which = (
        detail(counted(len(files), noun), f"the {noun}s"),
        detail(f": {some(names, 3)}", ""),
    )
    return [f"Left out {count} ({why}){which}."]


def _split(root: Path, classes: Classes, options: ReadOptions) -> Table:
    above = Path(os.path.commonpath([os.sep.join(f[:at]) for f, at in classes.items()] or [""]))
    names = [os.sep.join(file[len(above.parts) :]) for file in classes]
    return _table(root / above, names, [file[at] for file, at in classes.items()], options)


def _read_as_format_2(path: Path, options: ReadOptions) -> Split:
    """A folder that has `train` may have the test rows in `test` or `val` beside it."""
    if not (options.labelled and (path / "train").is_dir()) or any(
        map(_was_image, os.listdir(path / "train"))
    ):
        return _read(path, options), None
    train = _read(path / "train", options)
    test = next((path / name for name in _TEST_FOLDERS if _has_classes(path / name)), None)
    if test is None:
        return train, None
    return train, _read(test, replace(options, shape=train.shape)).noting(
        "These are the test rows."
    )


def _read(path: Path, options: ReadOptions) -> Table:
    root, names = (path, _listed(path)) if path.is_dir() else (path.parent, [path.name])
    if not options.labelled:
        return _table(root, names, None, options, path)
    loose, names = [n for n in names if os.sep not in n], [n for n in names if os.sep in n]
    count = detail(counted(len(loose), "image"), "the images")
    table = _table(root, names, [name.partition(os.sep)[0] for name in names], options, path)
    return table.noting(*[f"Left out {count} outside the classes' folders."] * bool(loose))


def _table(
    root: Path,
    names: Sequence[str],
    classes: Sequence[str] | None,
    options: ReadOptions,
    path: Path | None = None,
) -> Table:
    """`path` names the rows in messages, if that is not `root`."""
    path, labels = path or root, Column.of(np.array(classes, object), True) if classes else None
    if not names or (labels and len(labels.words) > MOST_CLASSES):
        raise InputError(f"{path} must have a sub-folder of images for each class.")
    shape = options.shape or _shape(root / names[0], options.image_size)
    if len(shape) != 3 or shape[0] not in (1, 3):
        raise InputError(f"{path} holds images, but the training rows have the shape {shape}.")
    is_kept = options.rules.folders
    levels, notes = pixels.scan([os.path.join(root, n) for n in names]) if is_kept else (None, [])
    files = np.array([os.fsencode(name) for name in names])
    images = Images(str(root.absolute()), files, shape, is_kept, levels)
    if options.labelled:
        notes.append(f"Images are read at {shape[2]} × {shape[1]} pixels (see --image-size).")
    table = _lazy(images, str(path), options) if options.lazy else _whole(images, str(path))
    return replace(table, labels=labels, files=files, levels=levels).noting(*notes)


def _lazy(images: Images, origin: str, options: ReadOptions) -> Table:
    from pushsaga_ray.torch.data.datasets import table_of
    from pushsaga_ray.torch.data.items import Items

    root, digest = os.fsencode(images.root), hashlib.sha256(images.names.tobytes())
    for name in images.names:
        digest.update(os.path.getsize(os.path.join(root, name)).to_bytes(8))
    augmented = replace(images, augments=True) if options.augment else None
    items = Items(images, np.arange(len(images)), augmented=augmented)
    return table_of(items, origin, "folder", None, digest.hexdigest())


def _whole(images: Images, origin: str) -> Table:
    size = len(images) * int(np.prod(images.shape)) * (1 if images.levels is None else 4)
    if size > _MOST_BYTES:
        raise InputError(
            f"{origin} has {size_text(size)} of pixels. Only a torch module without --preprocess "
            "reads them batch by batch; or give a smaller --image-size."
        )
    return from_arrays(np.stack([images.values(i) for i in range(len(images))]), None, origin)


def _listed(root: Path) -> list[str]:
    names = []
    for folder, below, files in os.walk(root, followlinks=True):
        below[:] = [name for name in below if not name.startswith((".", "__"))]
        prefix = os.path.join(os.path.relpath(folder, root), "").removeprefix(f".{os.sep}")
        names += [prefix + name for name in files if _was_image(name)]
    return sorted(names)


def _was_image(name: str) -> bool:
    return is_image(name) and name.lower().endswith(_FORMAT_2_SUFFIXES)


def _has_classes(path: Path) -> bool:
    return path.is_dir() and any(part.is_dir() and _listed(part) for part in path.iterdir())


def _shape(first: Path, side: int | None) -> tuple[int, ...]:
    from PIL import ImageOps

    if side is not None:
        return 3, side, side
    with pixels.opened(str(first)) as file:
        width, height = ImageOps.exif_transpose(file).size
    return (
        (3, height, width) if max(width, height) <= _USUAL_SIDE else (3, _USUAL_SIDE, _USUAL_SIDE)
    )
