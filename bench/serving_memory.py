#!/usr/bin/env python3
"""Measures what DistilBERT's pruned layers take at 75% in int8, with keep_dense=False."""

import copy
import ctypes
import gc
import mmap
from math import prod
from pathlib import Path

import torch
import transformers

import shflbw.torch


def resident_bytes() -> int:
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE


def main() -> None:
    name = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
    dense = transformers.AutoModel.from_pretrained(name).transformer.layer
    shflbw.torch.prune(dense, sparsity=0.75, progress=False)
    # The first copy pays for the code and the threads.
    served = []
    for _ in range(2):
        before = resident_bytes()
        served.append(model := copy.deepcopy(dense))
        report = shflbw.torch.accelerate(model, "int8", keep_dense=False)
        model[0].ffn(torch.ones(1, 16, 768))
    held = resident_bytes() - before
    whole = sum(4 * prod(layer.shape) for layer in report if layer.sparsity)
    print(f"They take {held / 1e6:.1f} MB, where the dense weights take {whole / 1e6:.1f} MB.")


if __name__ == "__main__":
    main()
