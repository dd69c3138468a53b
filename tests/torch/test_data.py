"""Data that is read batch by batch, and inputs and targets of every form."""

import csv
import io
import random
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from ray import cloudpickle
from torch import nn
from torch.nn import functional as F
from torch.utils.data import Dataset, IterableDataset, TensorDataset

import pushsaga_ray as ps
from pushsaga_ray.config.inputs import Inputs
from tests.helpers import ROOT, assert_same_run, rows, train

pytestmark = pytest.mark.slow

X, Y = rows(48, 6, 3)
SMALL = {"nodes": 3, "batch_size": 4, "epochs": 2, "threads": 1, "dtype": "float64"}
SMALL |= {"step_size": 0.1, "preprocess": "none"}


class Made(Dataset):
    def __init__(self, item, count=48):
        self.item, self.count = item, count

    def __len__(self):
        return self.count

    def __getitem__(self, i):
        return self.item(i)


class Linear(nn.Linear):
    def __init__(self, outputs=3):
        torch.manual_seed(0)
        super().__init__(6, outputs, dtype=torch.float64)


class Two(Linear):
    def forward(self, left, right):
        return {"hidden": left, "logits": super().forward(torch.cat([left, right], 1))}


class Whole(Linear):
    def forward(self, batch):
        return super().forward(torch.cat([batch["left"], batch["right"]], 1)), batch


class Stream(IterableDataset):
    def __iter__(self):
        return zip(X, Y, strict=True)


def halves(i):
    return {"left": X[i, :2].tolist(), "right": X[i, 2:], "note": "text", "label": Y[i]}


FORMS = {
    "pair": (Made(lambda i: (X[i], Y[i])), Linear),
    "text labels": (Made(lambda i: (torch.tensor(X[i]), "abc"[Y[i]])), Linear),
    "stream": (Stream(), Linear),
    "with an index": (Made(lambda i: (X[i], i, Y[i])), Linear),
    "flat tuple": (TensorDataset(*map(torch.tensor, (X[:, :2], X[:, 2:], Y))), Two),
    "nested tuple": (Made(lambda i: ((X[i, :2], X[i, 2:]), Y[i])), Two),
    "dict": (Made(halves), Two),
    "dict, whole": (Made(halves), Whole),
    "dict of one": (Made(lambda i: {"image": X[i], "label": Y[i]}), Linear),
    "dict of arrays": (({"right": X[:, 2:], "left": X[:, :2]}, Y), Two),
    "tuple of arrays": (((X[:, :2], X[:, 2:]), Y), Two),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_input_gives_the_model_of_the_arrays(form):
    data, kind = FORMS[form]
    plain = train(**SMALL, data=(X, Y), test_data=(X, Y), model=Linear())
    result = train(**SMALL, data=data, test_data=data, model=kind(), out="run")
    np.testing.assert_allclose(result.model.z, plain.model.z, 0, 1e-13)
    assert result.test_accuracy == plain.test_accuracy
    chances = ps.load("run", model=kind()).predict_proba(data[0] if type(data) is tuple else data)
    np.testing.assert_allclose(chances, plain.predict_proba(X), 0, 1e-13)


MANY = X[:, :4] > 0
COLUMNS = {
    "values": (X[:, :4] ** 2, nn.MSELoss(), Linear(4)),
    "multi-label": (MANY, nn.BCEWithLogitsLoss(pos_weight=torch.arange(4.0).double()), Linear(4)),
    "shares": (X[:, :3] ** 2 / (X[:, :3] ** 2).sum(1)[:, None], nn.CrossEntropyLoss(), Linear()),
    "a class a pixel": (
        np.where(X[:, :4] > 1, -100, MANY),
        nn.CrossEntropyLoss(torch.tensor([1.0, 5.0]).double()),
        nn.Sequential(Linear(8), nn.Unflatten(1, (2, 4))),
    ),
}


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("name", COLUMNS)
def test_a_target_of_several_columns_has_plain_torchs_objective(name, lazy):
    target, loss, module = COLUMNS[name]
    data = Made(lambda i: (X[i], target[i])) if lazy else (X, target)
    result = train(**SMALL, data=data, model=module, loss=loss, test_data=data, out="run")
    output, target = result.module(torch.tensor(X)), torch.tensor(target)
    value = loss(output, target.double() if target.dtype == torch.bool else target)
    assert result.objective == pytest.approx(value.item(), rel=1e-12)
    assert result.test_loss == pytest.approx(value.item(), rel=1e-12)
    assert result.objective < result.history.objective[0]
    np.testing.assert_allclose(ps.load("run", model=module).predict(X), output.detach(), 0, 1e-13)


def test_ctc_has_plain_torchs_objective():
    target = np.c_[1 + Y, np.where(Y > 0, Y, 0)]
    module = nn.Sequential(Linear(20), nn.Unflatten(1, (5, 4)), nn.LogSoftmax(2))
    result = train(**SMALL, data=(X, target), model=module, loss=nn.CTCLoss())
    output, lengths = result.module(torch.tensor(X)).transpose(0, 1), (target > 0).sum(1)
    value = F.ctc_loss(output, torch.tensor(target), [5] * 48, lengths.tolist())
    assert result.objective == pytest.approx(value.item(), rel=1e-12)


def test_a_transformer_trains_without_a_wrapper_on_texts_of_several_lengths():
    transformers = pytest.importorskip("transformers")
    torch.manual_seed(0)
    config = transformers.BertConfig(
        vocab_size=12, hidden_size=16, num_hidden_layers=1, num_attention_heads=2,
        intermediate_size=16, max_position_embeddings=8,
    )  # fmt: skip
    texts = Made(lambda i: {"input_ids": [1, 2 + i % 2, *[4 + i % 7] * (i % 5)], "labels": i % 2})

    def padded(items):
        ids = nn.utils.rnn.pad_sequence([torch.tensor(x["input_ids"]) for x in items], True)
        labels = torch.tensor([x["labels"] for x in items])
        return {"input_ids": ids, "attention_mask": (ids > 0).long(), "labels": labels}

    options = {"data": texts, "test_data": texts, "optimizer": "adamw", "algorithm": "sgp"}
    options |= {"model": transformers.BertForSequenceClassification(config), "nodes": 2}
    options |= {"batch_size": 8, "epochs": 15, "step_size": 0.01, "threads": 1}
    result = train(**options, collate=padded)
    assert result.test_accuracy == 1 and (result.predict(texts) == np.arange(48) % 2).all()
    with pytest.raises(ps.InputError, match=r"one shape.*collate"):
        train(**options)


def noisy(i):
    return X[i] + (random.random() + np.random.rand() + torch.rand(6).numpy() - 1.5), Y[i]


class Recording(Linear):
    seen = []  # noqa: RUF012

    def forward(self, x):
        self.seen.extend(map(tuple, x.tolist() if self.training and len(x) == 4 else ()))
        return super().forward(x)


@pytest.mark.parametrize("augment", [False, True])
def test_transforms_are_drawn_afresh_only_on_request_and_never_by_chance(augment):
    options = SMALL | {"data": Made(noisy), "model": Recording(), "algorithm": "sgp", "epochs": 4}
    Recording.seen.clear()
    before = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
    whole = train(**options, augment=augment)
    after = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
    assert before == after
    different = len(set(Recording.seen))
    assert different == len(Recording.seen) > 190 if augment else 30 < different <= 48
    train(**options | {"epochs": 1}, augment=augment, out="run")
    assert_same_run(
        whole, ps.resume("run", data=Made(noisy), model=Recording(), epochs=4, quiet=True)
    )


def test_randomness_that_cannot_be_seeded_is_drawn_once():
    generator = np.random.default_rng()
    Recording.seen.clear()
    result = train(**SMALL, data=Made(lambda i: (generator.normal(X[i]), Y[i])), model=Recording())
    assert len(set(Recording.seen)) == 48 and "read once" in result.notes[0]


def test_an_actor_gets_its_own_items_of_a_dataset_in_memory_and_the_whole_of_one_on_disk():
    def sent(data):
        inputs = Inputs.load(ps.Settings.create(data=data, model=Linear(), nodes=8))
        site = inputs.job().source.site(1)
        there = cloudpickle.dumps(site)
        ours, theirs = (s.train.items.batch([0, 3])[0] for s in (site, cloudpickle.loads(there)))
        assert torch.equal(ours, theirs)
        return len(there)

    held, lock = torch.randn(48, 10_000), threading.Lock()
    assert sent(Made(lambda i: (held[i], i % 2))) < held.nbytes / 7
    assert sent(Made(lambda i: (torch.rand(10_000), i % 2))) < held.nbytes / 100
    assert sent(Made(lambda i: lock and (torch.rand(10_000), i % 2))) < held.nbytes / 7


def write_images(folder, count, seed=0, classes=("blue", "red"), size=(8, 6)):
    rng = np.random.default_rng(seed)
    for name in classes:
        Path(folder, name).mkdir(parents=True)
        for i in range(count):
            pixels = rng.integers(0, 150, (*size[::-1], 3), np.uint8)
            pixels[..., 2 * (name == "blue")] += 100
            Image.fromarray(pixels).save(Path(folder, name, f"{i}.png"))


def cnn(outputs):
    layers = nn.Conv2d(3, 4, 3, bias=False), nn.BatchNorm2d(4), nn.AdaptiveAvgPool2d(1)
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(4, outputs))


def test_a_folder_of_images_is_what_torchvision_reads():
    from torchvision import datasets, transforms

    write_images("images", 12)
    Path("images/red/notes.txt").touch()
    Path("images/red/._0.png").touch()
    normalize = transforms.Normalize([0.485, 0.456, 0.406], [0.229, 0.224, 0.225])
    theirs = datasets.ImageFolder(
        "images",
        transforms.Compose([transforms.ToTensor(), normalize]),
        is_valid_file=lambda path: path.endswith(".png") and "._" not in path,
    )
    ours, same = (train(**SMALL, data=data, model=cnn) for data in ("images", theirs))
    np.testing.assert_allclose(ours.model.z, same.model.z, 0, 1e-6)
    assert ours.predict("images/red/3.png") == ["red"]
    with pytest.raises(ps.InputError, match="Give a folder of images"):
        ours.predict(np.zeros((1, 3, 6, 8), np.uint8))
    with pytest.raises(ps.InputError, match="transforms of its own"):
        same.predict("images")


def test_a_folder_trains_resumes_and_predicts_from_the_command_line(pushsaga):
    write_images("images/train", 12)
    write_images("images/val", 3, seed=1, size=(20, 9))
    run = ("run", "--data", "images", "--model", f"{__name__}:cnn", "--actors", "none", "--augment")
    code, _, error = pushsaga(*run)
    assert code == 2 and "saddopt" in error and "sgp" in error
    run += ("--algorithm", "sgp", "--nodes", 2, "--optimizer", "momentum", "--batch-size", 4)
    assert pushsaga(*run, "--epochs", 2, "--out", "a")[0] == 0
    assert pushsaga("resume", "a", "--epochs", 8)[0] == 0
    assert pushsaga(*run, "--epochs", 8, "--out", "b")[0] == 0
    assert_same_run(ps.load("a"), ps.load("b"))
    assert ps.load("a").test_accuracy == 1
    lines = list(csv.DictReader(io.StringIO(pushsaga("predict", "a", "images/val")[1])))
    assert len(lines) == 6 and all(line["file"].startswith(line["prediction"]) for line in lines)
    Path("images/train/red/0.png").write_bytes(b"no image")
    code, _, error = pushsaga(*run, "--out", "c")
    assert code == 2 and "0.png cannot be read as an image" in error
    Path("images/train/red/0.png").unlink()
    assert "data has changed" in pushsaga("resume", "a", "--epochs", 9)[2]


def test_a_folder_a_site_gives_the_same_numbers_on_actors(local_ray):
    write_images("sites/north", 6)
    write_images("sites/south", 8, seed=1, classes=("red",))
    options = SMALL | {"shards": "sites/*", "nodes": None, "model": cnn, "test_fraction": 0.25}
    options |= {"augment": True, "algorithm": "saddopt", "optimizer": "adamw"}
    result = train(**options, actors=2)
    assert list(result.model.classes) == ["blue", "red"] and result.test_accuracy is not None
    assert_same_run(result, train(**options))


def test_a_built_in_model_takes_a_folder_too():
    write_images("images", 10)
    result = train(data="images", nodes=2, image_size=4, epochs=20)
    assert result.predict("images").tolist() == ["blue"] * 10 + ["red"] * 10


def test_a_part_of_a_folder_has_every_class():
    write_images("images", 20, classes=("blue", "green", "red"))
    result = train(**SMALL, data="images", model=cnn, train_size=30)
    assert list(result.model.classes) == ["blue", "green", "red"]


def test_the_objective_can_be_measured_on_a_sample_without_changing_the_training():
    options = SMALL | {"data": (X, Y), "model": Linear(), "partition": "contiguous"}
    whole, sample = train(**options), train(**options, evaluate_rows=4)
    value = F.cross_entropy(whole.module(torch.tensor(X[::4])), torch.tensor(Y[::4]))
    assert sample.objective == pytest.approx(value.item(), rel=1e-12)
    assert (whole.model.z == sample.model.z).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": Made(lambda i: X[i])}, "pair"),
        ({"data": Made(lambda i: {"x": X[i], "class": Y[i]})}, "keys x, class"),
        ({"data": Made(lambda i: (X[i] * (np.nan if i == 7 else 1), Y[i]))}, "Item 7 .* NaN"),
        ({"data": Made(lambda i: (X[i], Y[i]), 49)}, "Item 48 .* IndexError"),
        ({"data": Made(lambda i: (X[i], {"boxes": 1}))}, "must be a number"),
        ({"data": Made(lambda i: (X[i], random.randrange(3))), "augment": True}, "labels change"),
        ({"data": (X, Y), "augment": True}, "needs a folder of images or a Dataset"),
        ({"data": (X, X[:, :3])}, "several columns"),
        ({"data": (X, X[:, :2]), "loss": "mse"}, "loss fails"),
        ({"data": ({"left": X, "right": X[1:]}, Y)}, "as many rows"),
    ],
    ids=range(10),
)
def test_bad_data_gets_a_clear_message(options, message):
    with pytest.raises((ps.InputError, ps.RunError), match=message):
        train(**SMALL | options, model=Linear(), algorithm="sgp")


def test_a_format_1_run_on_a_dataset_with_a_summed_loss_goes_on_as_it_did():
    """Release 0.1.0 made stored/format-1-torch, its predictions and its z after four epochs."""
    shutil.copytree(ROOT / "tests/stored/format-1-torch", ".", dirs_exist_ok=True)
    data = Made(lambda i: (torch.tensor([i % 5 / 4, i % 3 / 2, i % 7 / 8]), i % 3), 24)
    module = nn.Sequential(nn.Dropout(0.2), nn.Linear(3, 3))
    chances = ps.load("run", model=module).predict_proba(data)
    np.testing.assert_allclose(chances, np.loadtxt("predictions.txt"), 0, 1e-13)
    loss = nn.CrossEntropyLoss(reduction="sum")
    result = ps.resume("run", data=data, model=module, loss=loss, epochs=4, quiet=True)
    np.testing.assert_allclose(result.model.z, np.loadtxt("resumed.txt"), 0, 1e-13)
