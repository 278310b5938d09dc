#!/usr/bin/env python3
"""Times models at 75% in int8 in ONNX Runtime, against the dense ones in that runtime's own int8.

The models are cut by magnitude, since only their speed counts. It prints a table of the manual.
"""

import argparse
import sys
import tempfile
from pathlib import Path
from typing import Any

import timm
import torch
import transformers
from scoreboard import ENTRIES, system
from scoreboard_peer import (
    FirstOutput,
    convolution_variants,
    export_with_free_axes,
    race,
    transformer_variants,
)

import shflbw.onnx
import shflbw.torch

Batch = dict[str, torch.Tensor]
MODELS = ["DistilBERT", "MiniLM-L6", "ViT-B/16", "ResNet50"]


def sentences(count: int, length: int) -> tuple[str, Batch]:
    ids = torch.randint(1000, 20000, (count, length))
    return f"{count} × {length} tokens", {"input_ids": ids, "attention_mask": torch.ones_like(ids)}


def load(name: str) -> tuple[Any, dict[str, Batch]]:
    """The dense model, and its inputs by their descriptions."""
    model: Any
    if name in ("DistilBERT", "MiniLM-L6"):
        model = transformers.AutoModel.from_pretrained(
            ENTRIES["sst2" if name == "DistilBERT" else "stsb"].hub_name
        )
        return model, dict([sentences(1, 16), sentences(1, 128), sentences(16, 64)])
    if name == "ResNet50":
        model, key = (
            timm.create_model(f"hf-hub:{ENTRIES['imagenet'].hub_name}", pretrained=True),
            "images",
        )
    else:
        model, key = (
            transformers.ViTForImageClassification(transformers.ViTConfig(num_labels=1000)),
            "pixel_values",
        )
    return model.eval(), {
        f"batch {count}": {key: torch.randn(count, 3, 224, 224)} for count in (1, 8)
    }


def prepare(name: str, folder: Path) -> dict[str, tuple[Batch, dict[str, Path]]]:
    """Writes fast.onnx, and returns each input with the peer's files for it."""
    model, batches = load(name)
    cases = {
        label: (
            batch,
            convolution_variants(model, batch["images"], folder)
            if "images" in batch
            else transformer_variants(model, batch, folder),
        )
        for label, batch in batches.items()
    }
    if not (folder / "fast.onnx").exists():
        batch = list(batches.values())[-1]
        shflbw.torch.prune(model, sparsity=0.75, progress=False)
        export_with_free_axes(
            model if "images" in batch else FirstOutput(model, list(batch)),
            batch,
            folder / "plain.onnx",
        )
        print(
            shflbw.onnx.accelerate(folder / "plain.onnx", folder / "fast.onnx", "int8", [batch]),
            file=sys.stderr,
        )
    return cases


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--threads", nargs="*", type=int, default=[1, 2])
    parser.add_argument(
        "--keep", type=Path, metavar="FOLDER", help="keeps the files there, for the next call"
    )
    arguments = parser.parse_args()
    torch.manual_seed(0)
    print(
        f"{system()}\n\n| Model | Input | Threads | ONNX Runtime, ms | Ours, ms | Speed-up |",
        "|---" * 6 + "|",
        sep="\n",
    )
    for name in arguments.models:
        with tempfile.TemporaryDirectory() as temporary:
            folder = (arguments.keep or Path(temporary)) / name.replace("/", "")
            folder.mkdir(parents=True, exist_ok=True)
            for label, (batch, variants) in prepare(name, folder).items():
                for threads in arguments.threads:
                    times = race(folder / "fast.onnx", variants, tuple(batch.values()), threads)
                    figures = "{peer_ms:.1f} | {our_ms:.1f} | {speedup:.2f}×".format(**times)
                    print(f"| {name} | {label} | {threads} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
