"""Takes one of the scoreboard's models from its hub name to its row."""

import random
import resource
import shutil
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import timm
import torch
from PIL import Image
from scoreboard_images import TIMED_BATCH, ImageTask, program
from scoreboard_peer import FirstOutput, convolution_variants, race, transformer_variants
from scoreboard_served import Served, ServedTranslator, only
from scoreboard_text import BATCH_SIZE, TIMED_SHAPE, Batch, Similarity, TextTask, in_batches

import shflbw.torch

Row = dict[str, Any]

TUNING_BATCHES = 8


def removed_share(model: torch.nn.Module, report: shflbw.torch.Report, batch: Batch) -> float:
    """Of the pruned layers' multiply-adds on a batch, counted from the zeros."""
    work: Counter[str] = Counter()

    def count(module: Any, _: object, output: torch.Tensor) -> None:
        positions = output.shape[:-1].numel()
        work["all"] += positions * module.weight.numel()
        work["removed"] += positions * int((module.weight == 0).sum())

    hooks = [
        model.get_submodule(layer.name.removesuffix(".weight")).register_forward_hook(count)
        for layer in report
        if layer.action != "left"
    ]
    model(**batch)
    for hook in hooks:
        hook.remove()
    return work["removed"] / work["all"]


def cut_text_model(task: TextTask, scratch: Path, sparsity: float, steps: int, samples: int) -> Row:
    model, batches = task.load(), task.calibration()
    started = time.process_time()
    report = shflbw.torch.compress(model, batches, sparsity=sparsity, steps=steps, samples=samples)
    row: Row = {
        "cut_cpu_seconds": time.process_time() - started,
        "cut_peak_bytes": 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
        "examples": sum(len(batch["input_ids"]) for batch in batches),
    }
    shflbw.torch.save(model, scratch / "sparse.safetensors")
    with torch.no_grad():
        row["removed"] = removed_share(model, report, batches[len(batches) // 2])
        row["dense"] = task.scores(task.load())
        shflbw.torch.accelerate(model, "f32")
        row["sparse"] = task.scores(model)
    return row


def serve_text_model(task: TextTask, scratch: Path) -> Row:
    model = task.load()
    shflbw.torch.load(model, scratch / "sparse.safetensors")
    batches = random.Random(0).sample(task.calibration(), TUNING_BATCHES)
    if model.config.is_encoder_decoder:
        for batch in batches:
            batch["decoder_input_ids"] = model.prepare_decoder_input_ids_from_labels(
                batch["labels"]
            )
    names = list(task.timed_input())
    served: Any = Served(FirstOutput(model, names), only(names, batches), scratch / "fast.onnx")
    if model.config.is_encoder_decoder:
        served = ServedTranslator(model, batches, scratch)
    with torch.no_grad():
        if isinstance(task, Similarity):
            task.scores(task.load())
        return {"sparse_int8": task.scores(served)}


def time_text_model(task: TextTask, scratch: Path) -> Row:
    batch = task.timed_input()
    times = race(
        scratch / "fast.onnx",
        transformer_variants(task.load(), batch, scratch),
        tuple(batch.values()),
    )
    return {"input": "{} × {} tokens".format(*TIMED_SHAPE), **times}


def cut_image_model(
    task: ImageTask, scratch: Path, sparsity: float, steps: int, samples: int
) -> Row:
    dense, sparse = task.model_folder(scratch), scratch / "sparse.safetensors"
    pictures = task.calibration_pictures()
    folder = scratch / "pictures"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for picture in pictures:
        (folder / picture.name).symlink_to(picture.resolve())
    options = ["--sparsity", sparsity, "--recover", steps, "--data", folder]
    options += ["--samples", samples, "--limit", 8]
    cut = program("prune", dense, "-o", sparse, *options, timed_until="Scoring")
    return {
        "cut_cpu_seconds": cut.cpu_seconds,
        "cut_peak_bytes": cut.peak_bytes,
        "examples": len(pictures),
        "removed": cut.result["multiply_add_sparsity"],
        "dense": {"score": task.score(dense)},
        "sparse": {"score": task.score(sparse)},
    }


def serve_image_model(task: ImageTask, scratch: Path) -> Row:
    export = [sys.executable, "-m", "shflbw", "export", "--format", "dense"]
    subprocess.run([*export, scratch / "sparse.safetensors", "-o", scratch / "cut"], check=True)
    model = timm.create_model(f"local-dir:{scratch / 'cut'}", pretrained=True)
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))

    def batches_of(pictures: list[Path]) -> Iterator[Batch]:
        for some in in_batches(pictures):
            yield {
                "images": torch.stack([transform(Image.open(file).convert("RGB")) for file in some])
            }

    tuning = random.Random(0).sample(task.calibration_pictures(), TUNING_BATCHES * BATCH_SIZE)
    served = Served(model, list(batches_of(tuning)), scratch / "fast.onnx")
    labels = task.labelled_pictures()
    guesses = torch.cat([served(**batch).argmax(-1) for batch in batches_of(list(labels))])
    return {
        "sparse_int8": {
            "score": 100 * int((guesses == torch.tensor(list(labels.values()))).sum()) / len(labels)
        }
    }


def time_image_model(task: ImageTask, scratch: Path) -> Row:
    model = timm.create_model(f"local-dir:{scratch / 'dense'}", pretrained=True)
    images = torch.randn(TIMED_BATCH, *model.pretrained_cfg["input_size"])
    times = race(scratch / "fast.onnx", convolution_variants(model, images, scratch), (images,))
    return {"input": f"{TIMED_BATCH} picture of {images.shape[2]} × {images.shape[3]}", **times}
