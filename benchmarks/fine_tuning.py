"""Fine-tuning a pretrained ResNet-18 on 10,000 images of CIFAR-10, against plain torch.

It downloads timm/resnet18.a1_in1k. Times are CPU seconds of the whole call, on one thread. The
accuracy is taken afterwards, on all test images.
"""

import math
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import timm
import torch
from PIL import Image
from torch import nn
from torch.utils.data import DataLoader
from torchvision import datasets, transforms

from benchmarks.harness import Data, Options, train
from pushsaga_ray.data.options import ReadOptions
from pushsaga_ray.data.read import sources
from pushsaga_ray.errors import size_text

IMAGES, NODES, BATCH, EPOCHS = 10_000, 4, 64, 4
PLAIN_STEPS, STEP = (4e-3, 8e-3, 16e-3), 16e-3
NETWORK = {"nodes": NODES, "topology": "exponential", "update": "atc", "batch_size": BATCH}
NETWORK |= {"shuffle": True}
TRAINING = {"optimizer": "adamw", "step_size": STEP, "schedule": "cosine", "epochs": EPOCHS}
MEASURING = {"evaluate_every": EPOCHS, "evaluate_rows": BATCH, "quiet": True, "threads": 1}


def resnet(frozen: tuple[str, ...] = (), seed: int = 0) -> nn.Module:
    torch.manual_seed(seed)
    module: nn.Module = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=10)
    for name, parameter in module.named_parameters():
        parameter.requires_grad_(not name.startswith(frozen))
    return module


def write_folders(source: str, folder: Path) -> None:
    for name, table in zip(("train", "test"), sources.read(source, ReadOptions()), strict=True):
        assert table is not None and table.labels is not None
        images = np.reshape(table.matrix, (-1, *table.shape))[:IMAGES]  # type: ignore[arg-type]
        images = np.moveaxis(images, 1, 3) if table.shape[0] == 3 else images
        for i, (image, label) in enumerate(zip(images, table.labels.numbers, strict=False)):
            (place := folder / name / f"{label:.0f}").mkdir(parents=True, exist_ok=True)
            Image.fromarray(image).save(place / f"{i}.png", compress_level=1)


def images_in(folder: Path) -> Any:
    normalize = transforms.Normalize([0.485, 0.456, 0.406], [0.229, 0.224, 0.225])
    return datasets.ImageFolder(folder, transforms.Compose([transforms.ToTensor(), normalize]))


def plain(folder: Path, module: nn.Module, step: float) -> nn.Module:
    loader = DataLoader(images_in(folder / "train"), NODES * BATCH, shuffle=True, drop_last=True)
    optimizer = torch.optim.AdamW(module.parameters(), step, fused=True)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, EPOCHS * len(loader))
    for _ in range(EPOCHS):
        for images, labels in loader:
            optimizer.zero_grad()
            nn.functional.cross_entropy(module(images), labels).backward()  # type: ignore[no-untyped-call]
            optimizer.step()
            scheduler.step()
    return module


@torch.no_grad()
def accuracy(folder: Path, module: nn.Module) -> float:
    test = images_in(folder / "test")
    module.eval()
    return sum(int((module(X).argmax(1) == y).sum()) for X, y in DataLoader(test, 250)) / len(test)


def measured(folder: Path, frozen: tuple[str, ...] = (), **options: Any) -> tuple[float, str]:
    """The seconds, and a line. Without an algorithm it is plain torch."""
    module, began, sent = resnet(frozen, options.get("seed", 0)), time.process_time(), ""
    if "algorithm" in options:
        options = NETWORK | TRAINING | MEASURING | {"actors": "none"} | options
        result = train(data=folder / "train", model=module, **options)
        module, sent = result.module, f", {size_text(result.bytes_sent)} sent"
    else:
        plain(folder, module, options["step_size"])
    seconds = time.process_time() - began if options.get("actors", "none") == "none" else math.nan
    took = "" if math.isnan(seconds) else f", {seconds:.0f} s"
    return seconds, f"accuracy {accuracy(folder, module):.4f}{took}{sent}"


def run(data: Data) -> Iterator[str]:
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as name:
        write_folders(data.cifar10, folder := Path(name))
        yield from head_alone(folder)  # first, since it compiles the kernels
        yield from iid(folder)
        yield from on_actors(folder)
        yield from skewed(folder)


def iid(folder: Path) -> Iterator[str]:
    theirs = math.inf
    for step in PLAIN_STEPS:
        seconds, line = measured(folder, step_size=step)
        theirs = min(theirs, seconds)
        yield f"plain torch, step {step:g}: {line}"
    ours, line = measured(folder, algorithm="sgp")
    yield f"iid, sgp, step {STEP:g}, in process: {line}"
    yield f"in process / plain torch: {ours / theirs:.2f} (target: at most 1.4)"


def on_actors(folder: Path) -> Iterator[str]:
    """With a seed that had no part in choosing the steps."""
    line = measured(folder, step_size=STEP / 2, seed=1)[1]
    yield f"seed 1, plain torch, step {STEP / 2:g}: {line}"
    line = measured(folder, algorithm="sgp", actors=NODES, seed=1)[1]
    yield f"seed 1, iid, sgp, step {STEP:g}, {NODES} actors: {line}"


def skewed(folder: Path) -> Iterator[str]:
    """With the last stage frozen, the SAGA table takes 1.8 GB and not 7."""
    short: Options = {"partition": "dirichlet:0.3", "epochs": 2, "step_size": 2e-3}
    for algorithm in ("sgp", "saddopt", "push-saga"):
        line = measured(folder, ("layer4",), algorithm=algorithm, **short)[1]
        yield f"layer4 frozen, dirichlet:0.3, 2 epochs at step 0.002, {algorithm}: {line}"


def head_alone(folder: Path) -> Iterator[str]:
    module = resnet(("conv", "bn", "layer"))
    options = NETWORK | TRAINING | MEASURING | {"actors": "none", "algorithm": "sgp", "epochs": 1}
    result = train(data=folder / "train", model=module, **options)
    head = sum(p.nbytes for p in module.get_submodule("fc").parameters())
    message = result.bytes_sent / (result.rounds * result.record.graph.edges)
    yield f"backbone frozen: {message:,.0f} bytes a link and round; the head has {head:,}"
