#!/usr/bin/env python3
"""Cuts and recovers released models, and scores and times them in ONNX Runtime.

Each row runs on one thread, in a process of its own, and is stored in bench/scoreboard.json. The
tables in the README and in docs/scoreboard.md are then written from that file.
"""

import argparse
import fcntl
import importlib.metadata
import json
import multiprocessing
import re
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scoreboard_tables import STORE, write_tables

Row = dict[str, Any]
# Each step, and the file that it needs from the one before.
STEPS = {"cut": "", "serve": "sparse.safetensors", "time": "fast.onnx"}


@dataclass(frozen=True)
class Entry:
    title: str
    hub_name: str
    metric: str
    sparsity: float
    steps: int
    """Of recovery."""
    task: str
    """A class in scoreboard_text or scoreboard_images."""
    data: tuple[str, ...]
    """The folders that it reads, as bench/README.md lists them."""
    samples: int = 1024
    """The examples that the cut calibrates on."""


ENTRIES = {
    "sst2": Entry(
        "DistilBERT on SST-2",
        "distilbert/distilbert-base-uncased-finetuned-sst-2-english",
        "accuracy",
        0.75,
        3000,
        "Sentiment",
        ("alps",),
        2048,
    ),
    "ner": Entry(
        "BERT on CoNLL-2003", "dslim/bert-base-NER", "F1", 0.65, 800, "Entities", ("HSCRF-pytorch",)
    ),
    "stsb": Entry(
        "MiniLM-L6 on STS-B",
        "sentence-transformers/all-MiniLM-L6-v2",
        "Spearman",
        0.6,
        1500,
        "Similarity",
        ("stsb",),
        2048,
    ),
    "imagenet": Entry(
        "ResNet50 on ImageNet",
        "timm/resnet50.a1_in1k",
        "top-1",
        0.4,
        0,
        "ImageNet",
        ("imagenet-sample-images", "Targeted-Transfer"),
    ),
    "resnet18": Entry(
        "ResNet18 on ImageNet",
        "timm/resnet18.a1_in1k",
        "top-1",
        0.5,
        1000,
        "ImageNet",
        ("imagenet-sample-images", "Targeted-Transfer"),
    ),
    "imagenette": Entry(
        "ResNet50 on Imagenette",
        "timm/resnet50.a1_in1k",
        "top-1",
        0.85,
        4000,
        "Imagenette",
        ("imagenette",),
        512,
    ),
    "imagenette60": Entry(
        "ResNet50 on Imagenette, cut less",
        "timm/resnet50.a1_in1k",
        "top-1",
        0.6,
        0,
        "Imagenette",
        ("imagenette",),
        512,
    ),
    "wmt14": Entry(
        "t5-small on WMT14",
        "google-t5/t5-small",
        "BLEU",
        0.4,
        400,
        "Translation",
        ("OpenNMT-py", "wmt14"),
    ),
}


def measure(step: str, entry: Entry, data: Path, scratch: Path) -> Row:
    import scoreboard_images
    import scoreboard_rows as rows
    import scoreboard_text
    import torch

    torch.set_num_threads(1)
    has_pictures = hasattr(scoreboard_images, entry.task)
    task = getattr(scoreboard_images if has_pictures else scoreboard_text, entry.task)
    arguments = task(entry.hub_name, data), scratch
    if step == "time":
        return (rows.time_image_model if has_pictures else rows.time_text_model)(*arguments)
    if step == "serve":
        return (rows.serve_image_model if has_pictures else rows.serve_text_model)(*arguments)
    cut = rows.cut_image_model if has_pictures else rows.cut_text_model
    return cut(*arguments, entry.sparsity, entry.steps, entry.samples)


def in_own_process(work: Callable[..., Row], *arguments: object) -> Row:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def system() -> str:
    cpu = Path("/proc/cpuinfo").read_text()
    name = re.search(r"model name\s*: (.*)", cpu)
    family = re.search(r"cpu family\s*: (.*)", cpu)
    known = {"avx512_vnni": "AVX-512 and VNNI", "avx512f": "AVX-512", "avx2": "AVX2"}
    features = next((known[flag] for flag in known if flag in cpu.split()), "no AVX2")
    processor = f"{name[1]} (family {family[1]}) with {features}" if name and family else "unknown"
    packages = {"torch": "PyTorch", "onnxruntime": "ONNX Runtime"}
    versions = (f"{title} {importlib.metadata.version(name)}" for name, title in packages.items())
    return ", ".join([processor, *versions])


def store(key: str, figures: Row, replaces: bool) -> None:
    """Under a lock, since rows may be cut side by side."""
    with STORE.open("a+", encoding="utf-8") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        file.seek(0)
        rows = json.loads(file.read() or "{}")
        rows[key] = figures if replaces else rows[key] | figures
        ordered = {name: rows[name] for name in ENTRIES if name in rows}
        file.truncate(0)
        file.write(json.dumps(ordered, indent=2, ensure_ascii=False) + "\n")


def run_row(key: str, steps: list[str], data: Path, scratch: Path) -> None:
    entry = ENTRIES[key]
    scratch.mkdir(parents=True, exist_ok=True)
    if "cut" in steps:
        described = {
            name: getattr(entry, name) for name in ("title", "hub_name", "metric", "steps")
        }
        figures = in_own_process(measure, "cut", entry, data, scratch)
        store(key, described | {"system": system()} | figures, replaces=True)
    for step in (step for step in steps if step != "cut"):
        if not (scratch / STEPS[step]).exists():
            sys.exit(
                f"{scratch} has no {STEPS[step]}; first run the steps before, with the same --keep"
            )
        store(key, in_own_process(measure, step, entry, data, scratch), replaces=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds the folders that bench/README.md lists")
    parser.add_argument("--rows", nargs="*", choices=ENTRIES, default=list(ENTRIES))
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keeps the cut models there")
    parser.add_argument(
        "--only", choices=STEPS, help="with --keep; only timing needs an idle machine"
    )
    arguments = parser.parse_args()
    for folder in (arguments.data / name for key in arguments.rows for name in ENTRIES[key].data):
        if not folder.is_dir():
            sys.exit(f"{folder} is missing; bench/README.md says where it comes from")
    for key in arguments.rows:
        print(f"{ENTRIES[key].title}", file=sys.stderr, flush=True)
        with tempfile.TemporaryDirectory() as temporary:
            steps = [arguments.only] if arguments.only else list(STEPS)
            run_row(key, steps, arguments.data, (arguments.keep or Path(temporary)) / key)
    print(write_tables())


if __name__ == "__main__":
    main()
