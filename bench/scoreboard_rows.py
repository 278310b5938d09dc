"""Takes one of the scoreboard's models from its hub name to its row."""

import resource
import shutil
import time
from collections import Counter
from pathlib import Path
from typing import Any

import timm
import torch
from scoreboard_images import TIMED_BATCH, ImageTask, program
from scoreboard_peer import image_variants, lap_of, race, text_variants
from scoreboard_text import TIMED_SHAPE, Batch, TextTask

import shflbw.torch

Row = dict[str, Any]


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
        shflbw.torch.accelerate(model, "int8")
        row["sparse_int8"] = task.scores(model)
    return row


def time_text_model(task: TextTask, scratch: Path) -> Row:
    batch = task.timed_input()
    variants = text_variants(task.load(), batch, scratch)
    model = task.load()
    shflbw.torch.load(model, scratch / "sparse.safetensors")
    shflbw.torch.accelerate(model, "int8")
    options = {"use_cache": False} if "decoder_input_ids" in batch else {}
    with torch.inference_mode():
        times = race(lambda: lap_of(lambda: model(**batch, **options)), variants)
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
        "sparse_int8": {"score": task.score(sparse, "int8")},
    }


def time_image_model(task: ImageTask, scratch: Path) -> Row:
    model = timm.create_model(f"local-dir:{scratch / 'dense'}", pretrained=True)
    images = torch.randn(TIMED_BATCH, *model.pretrained_cfg["input_size"])

    def time_ours() -> float:
        options = "--weights", "int8", "--batch-size", TIMED_BATCH, "--seconds", 1
        timed = program("bench", scratch / "sparse.safetensors", *options).result
        return timed["model"]["sparse_ms"] / 1000

    times = race(time_ours, image_variants(model, images, scratch))
    return {"input": f"{TIMED_BATCH} picture of {images.shape[2]} × {images.shape[3]}", **times}
