"""The pixels of an image file of any mode, and one scale for those that are not bytes."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from pushsaga_ray.arrays import Array
from pushsaga_ray.errors import InputError, counted, detail, reason

if TYPE_CHECKING:
    from PIL.Image import Image

Ranges = Mapping[str, Sequence[float]]
"""The least and the greatest value of each type of pixel but bytes."""

_TYPES = ("byte", "integer", "float")
_USUAL_WHITES = (1, 255, 1023, 4095, 16383, 65535)
_GREY = 128
_BITS, _SAMPLE_FORMAT, _NO_DATA = 258, 339, 42113  # tags of TIFF


@contextmanager
def opened(path: str) -> Iterator["Image"]:
    from PIL import Image

    try:
        with Image.open(path) as file:
            yield file
    except FileNotFoundError:
        raise InputError(
            f"{path} is not on this host. Every host must see a folder given as --data; for "
            "one folder a site, use --shards."
        ) from None
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        name = detail(path, "A file")  # its folder is its label
        raise InputError(
            f"{name} cannot be read as an image ({reason(error)}). Replace it."
        ) from None


def content(file: "Image") -> "Image":
    """Upright and opaque. Pixels that are not bytes keep their values, in mode F."""
    from PIL import Image, ImageOps

    image = ImageOps.exif_transpose(file)
    if type_of(file) != "byte":
        return Image.fromarray(_numbers(np.asarray(image), getattr(file, "tag_v2", {})))
    if image.mode not in ("RGBA", "RGBa", "LA", "PA") and "transparency" not in image.info:
        return image.convert("RGB")
    image = image.convert("RGBA")
    values = np.asarray(image)
    visible = values[values[..., 3] > 0, :3]
    if not len(visible):  # an alpha channel that was never filled in
        return image.convert("RGB")
    # On grey, both black and white drawings show. Only a grey one needs another ground.
    ground = 0 if visible.min() > _GREY - 32 and visible.max() < _GREY + 32 else _GREY
    behind = Image.new("RGBA", image.size, (ground, ground, ground, 255))
    return Image.alpha_composite(behind, image).convert("RGB")


def content_as_bytes(file: "Image") -> "Image":
    """As formats 1 and 2 read it."""
    from PIL import Image, ImageOps

    image = ImageOps.exif_transpose(file)
    if image.mode.startswith("I"):  # 16 bits, which a conversion would clip
        return Image.fromarray((np.asarray(image) >> 8).clip(0, 255).astype(np.uint8))
    return image


def type_of(file: "Image") -> str:
    is_signed = getattr(file, "tag_v2", {}).get(_SAMPLE_FORMAT) == (2,)
    return (
        "float" if file.mode == "F" else "integer" if file.mode[0] == "I" or is_signed else "byte"
    )


def scan(paths: Sequence[str]) -> tuple[Array | None, list[str]]:
    """The files' levels, and notes on what cannot be kept. Only deep images are decoded.

    A row of levels is a file's type of pixel, and that type's range in all these files. There are
    none if all pixels are bytes.
    """
    levels, stacks, cut = np.zeros((len(paths), 3)), 0, 0
    for row, path in enumerate(paths):
        with opened(path) as file:
            stacks += getattr(file, "is_animated", False) and file.format != "MPO"
            if (kind := type_of(file)) == "byte":
                cut += any(";16" in str(tile[3]) for tile in getattr(file, "tile", ()))
            else:
                values = np.asarray(content(file))
                levels[row] = _TYPES.index(kind), values.min(), values.max()
    spans = levels[:, 2] - levels[:, 1]
    for code in np.unique(levels[levels[:, 0] > 0, 0]):
        rows = levels[:, 0] == code
        levels[rows, 1:] = _rounded(levels[rows, 1].min(), levels[rows, 2].max())
    faint = int(np.sum((spans > 0) & (100 * spans < levels[:, 2] - levels[:, 1])))
    counts = {
        "Only the first of several frames is read, in {}.": stacks,
        "Only the upper 8 of 16 bits a colour are read, in {}.": cut,
        "The pixels span under 1% of the folder's range in {}. Check that all have one scale, "
        "and that no value stands for a gap.": faint,
    }
    notes = [t.format(detail(counted(n, "image"), "some images")) for t, n in counts.items() if n]
    return levels if levels[:, 0].any() else None, notes


def ranges_in(levels: Array | None) -> dict[str, list[float]]:
    rows = [] if levels is None else np.unique(levels, axis=0).tolist()
    return {_TYPES[int(code)]: [low, high] for code, low, high in rows if code}


def joined(sites: Iterable[Ranges]) -> dict[str, list[float]]:
    ends: dict[str, list[float]] = {}
    for ranges in sites:
        for kind, pair in ranges.items():
            ends.setdefault(kind, []).extend(pair)
    return {kind: [min(values), max(values)] for kind, values in ends.items()}


def black_and_white(low: float, high: float) -> tuple[float, float]:
    """A usual range, such as that of 12 bits, if the values fill a third of it; else their own."""
    for white in _USUAL_WHITES:
        if low >= 0 and high <= white + (white > 1) and 3 * (high - low) >= white:
            return 0, white
    return (low, high) if low < high else (min(low, 0), max(high, 0) or 1)


def on_byte_scale(rows: Array, levels: Array | None, trained: Ranges) -> Array:
    """Black is 0 and white 255, as in training. Nothing is rounded or clipped."""
    if levels is None:
        return rows
    ends = np.tile([0.0, 255.0], (len(rows), 1))
    for kind, own in ranges_in(levels).items():
        ends[levels[:, 0] == _TYPES.index(kind)] = black_and_white(*trained.get(kind, own))
    return np.asarray((rows - ends[:, :1]) * (255 / np.diff(ends)))


def surprises(levels: Array | None, trained: Ranges) -> Iterator[str]:
    """Of images to test or predict."""
    for kind, (low, high) in ranges_in(levels).items():
        black, white = black_and_white(*trained.get(kind, (low, high)))
        span, scale = white - black, f"{black:g} is read as black and {white:g} as white"
        if kind not in trained:
            yield f"training had no {kind} pixels, so going by these files alone, {scale}"
        elif low < black - span or high > white + span or 10 * (high - low) < span:
            yield f"its {kind} pixels run from {low:g} to {high:g}, but as in training {scale}"


def _rounded(low: float, high: float) -> tuple[float, float]:
    """Outwards, so that no pixel's own value leaves a site."""
    step = 2.0 ** math.floor(math.log2(high - low or abs(high) or 1) - 4)
    return math.floor(low / step) * step, math.ceil(high / step) * step


def _numbers(values: Array, tags: Mapping[int, object]) -> Array:
    """A pixel without a value is as dark as the darkest other."""
    if values.dtype == np.uint8:  # Pillow ignores the sign of 8 bits, and assumes one for 32.
        values = values.view(np.int8)
    elif tags.get(_BITS) == (32,) and tags.get(_SAMPLE_FORMAT, (1,)) == (1,):
        values = values.view(np.uint32)
    values = values.astype(np.float32)
    is_set = (abs(values) < 1e30) & (values != float(str(tags.get(_NO_DATA, "nan"))))
    return np.where(is_set, values, values[is_set].min() if is_set.any() else np.float32(0))
