"""Folders of images: their splits, their pixels, and what a model expects of them."""

from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

import pushsaga_ray as ps
from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.read import sources
from tests.helpers import train

RAMP = np.linspace(0, 1, 16).reshape(4, 4)
BYTES = (255 * RAMP).round().astype(np.uint8)
QUICK = {"nodes": 2, "epochs": 1, "algorithm": "sgp", "step_size": 0.1, "threads": 1}


def save(path, image=BYTES, **options):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    (Image.fromarray(image) if isinstance(image, np.ndarray) else image).save(path, **options)


def read(*patterns, **options):
    """The nth pattern has n images of each class."""
    for count, pattern in enumerate(patterns, 1):
        for label in ("cat", "dog"):
            for i in range(count):
                save(f"d/{pattern.format(label)}/{label}{i}.png")
    return sources.read("d", ReadOptions(**options))


@pytest.mark.parametrize(
    "layout",
    [
        "Train/{} Test/{}",
        "training/{} validation/{}",
        "TRAIN/{} dev/{}",
        "train_set/{} eval_set/{}",
        "TrainingData/{} hold_out/{}",
        "train2017/{} val2017/{}",
        "seg_train/seg_train/{} seg_test/seg_test/{} seg_pred/seg_pred",
        "pets/v1/train/{} pets/v1/test/{} pets/v1/valid/{}",
        "{}/train {}/test {}/val",
        "pets/{}/Training pets/{}/Testing",
        "train/{}/images valid/{}/images test/unknown",
        "{} test/{}",
        "photos/{} val/{}",
    ],
)
def test_splits_are_not_classes(layout):
    rows, test = read(*layout.split())
    assert rows.labels.words == test.labels.words == ("cat", "dog")
    assert (len(rows), len(test)) == (2, 4)
    assert ("Left out 6 images" in " ".join(rows.notes)) == (len(layout.split()) == 3)


@pytest.mark.parametrize(
    ("layout", "classes", "note"),
    [
        ("pets/{}", ("cat", "dog"), "the folders in pets"),
        ("bus test_tube train", ("bus", "test_tube", "train"), "named like a split: train"),
        ("lernen/{} pruefen/{}", ("lernen", "pruefen"), "each hold cat, dog"),
    ],
)
def test_a_doubtful_class_has_a_note(layout, classes, note):
    rows, test = read(*layout.split())
    assert rows.labels.words == classes and test is None and note in " ".join(rows.notes)


@pytest.mark.parametrize("layout", ["train test", "val/{} test/{}", "a/train/{} b/train/{}"])
def test_splits_without_clear_classes_are_refused(layout):
    with pytest.raises(ps.InputError, match=r"named like splits|ambiguous"):
        read(*layout.split())


def test_no_file_is_left_out_without_a_note():
    save("d/__other__/a.jfif"), save("d/cat/b.tga"), save("d/cat/.c.png"), save("d/loose.png")
    Path("d/cat/e.heic").touch(), Path("d/cat/.DS_Store").touch()
    save("d/dog/f.gif", save_all=True, append_images=[Image.fromarray(BYTES.T)])
    result = train(data="d", **QUICK)
    notes = " ".join(result.notes)
    assert list(result.model.classes) == ["__other__", "cat", "dog"]
    assert all(word in notes for word in ("2 files", ".c.png, cat/e.heic", "loose.png", "frames"))
    with pytest.warns(UserWarning, match="Left out 2 files"):
        assert len(result.predict("d/cat")) == 1


def with_alpha(mode, colour):
    image = Image.new(mode, (4, 4), colour)
    image.putalpha(Image.fromarray(BYTES))
    return image


def turned():
    exif = Image.Exif()
    exif[274] = 6
    return np.rot90(BYTES).copy(), {"exif": exif}


MODES = {
    "unit.tif": (RAMP.astype("f4"), {}),
    "tiny.tif": (RAMP.astype("f4") / 1e6, {}),
    "kelvin.tif": (RAMP.astype("f4") * 4 + 290, {}),
    "gap.tif": (np.where(RAMP > 0.1, RAMP, np.nan).astype("f4"), {}),
    "signed.tif": ((RAMP * 4000 - 1000).astype("i4"), {}),
    "12-bit.png": ((RAMP * 4095).astype("u2"), {}),
    "big-endian.tif": ((RAMP * 200).astype(">u2"), {}),
    "black.png": (with_alpha("RGBA", "black").rotate(180), {}),
    "white.png": (with_alpha("LA", 255), {}),
    "grey.png": (with_alpha("RGBA", "grey"), {}),
    "palette.png": (Image.fromarray(BYTES).convert("P"), {"transparency": bytes([255] * 256)}),
    "cmyk.tif": (Image.fromarray(BYTES).convert("CMYK"), {}),
    "lab.tif": (Image.fromarray(BYTES).convert("RGB").convert("LAB"), {}),
    "turned.png": turned(),
}


def seen(result, path):
    """The first image there, as a built-in model gets it."""
    return result.model.encoder.encode(result.model.read(path), float)[0, :16].reshape(4, 4)


@pytest.mark.parametrize("name", MODES)
def test_every_mode_keeps_its_content(name):
    for label in "ab":
        save(f"d/{label}/{name}", MODES[name][0], **MODES[name][1])
    values = seen(train(data="d", preprocess="none", **QUICK), "d")
    assert np.corrcoef(values.ravel(), RAMP.ravel())[0, 1] > 0.99
    assert np.ptp(values) > 120 and -1 < values.min() < values.max() < 256


class Watching(nn.Sequential):
    batches = []  # noqa: RUF012

    def __init__(self, config=None):
        super().__init__(nn.Flatten(), nn.Linear(48, 2))
        if config:
            self[1].pretrained_cfg = config

    def forward(self, x):
        if not torch._C._functorch.is_functorch_wrapped_tensor(x):
            self.batches.append(x)
        return super().forward(x)


@pytest.mark.parametrize("is_module", [False, True])
def test_all_sites_and_later_images_share_one_scale(is_module):
    for label, site, top in (("a", "p", 4000), ("b", "p", 900), ("a", "q", 300), ("b", "q", 100)):
        save(f"{site}/{label}/0.png", (RAMP * top).astype("u2"))
    given = {"model": Watching({"mean": [0], "std": [1]})} if is_module else {}
    result = train(shards=["p", "q"], preprocess="none", out="run", **QUICK, **given)
    assert "4095 as white" in (notes := " ".join(result.notes)) and "q run only from" in notes
    stored = ps.load("run", **given)
    stored.predict("p/b/0.png")
    values = 255 * Watching.batches[-1][0, 0] if is_module else seen(stored, "p/b/0.png")
    np.testing.assert_allclose(values, RAMP * 900 / 4095 * 255, atol=0.1)
    save("new.tif", RAMP.astype("f4"))
    with pytest.warns(UserWarning, match="training had no float pixels"):
        stored.predict("new.tif")


@pytest.mark.parametrize(("reading", "mean", "std"), [(3, 0.5, 0.25), (2, 0.485, 0.229)])
def test_a_declared_normalisation_is_used_throughout(reading, mean, std):
    read("train/{}", "test/{}")
    model = Watching({"mean": (0.5, 0.4, 0.3), "std": (0.25, 0.5, 1)})
    Watching.batches.clear()
    result = train(data="d", model=model, out="run", reading=reading, **QUICK)
    trained = next(batch for batch in Watching.batches if len(batch.unique()) > 2)
    chances = ps.load("run", model=model).predict_proba("d/test")
    for batch in (trained, Watching.batches[-1]):
        np.testing.assert_allclose(batch[0, 0], (RAMP - mean) / std, atol=1e-5)
    np.testing.assert_array_equal(chances, result.predict_proba("d/test"))


def test_a_normalisation_that_is_not_applied_has_a_note():
    data = np.random.default_rng(0).random((4, 3, 4, 4)), [0, 1, 0, 1]
    result = train(data=data, model=Watching({"mean": [0.5], "std": [0.5]}), **QUICK)
    assert "is not applied" in " ".join(result.notes)


def test_format_2_reads_as_it_did():
    save("d/Test/cat/0.png", (RAMP * 4095).astype("u2")), save("d/Test/cat/1.tga")
    rows, test = read("Train/{}", reading=2)
    assert rows.labels.words == ("Test", "Train") and test is None and len(rows) == 3
    assert rows.matrix[0].max() == 15


@pytest.mark.parametrize("name", ["split-names", "float-images"])
def test_the_samples(real_data, name):
    result = train(data=Path(real_data, "misread", name), nodes=2)
    assert list(result.model.classes) == ["across", "down"] and result.test_accuracy == 1
