#!/usr/bin/env python3
"""How the time of shflbw.torch.prune grows with a model's depth, on BERTs with random weights."""

import argparse
import time
import warnings
from typing import Literal, get_args

import torch
import transformers

import shflbw.torch

Allocation = Literal["uniform", "compute"]

MOST_GROWTH = 13


def cpu_seconds(blocks: int, width: int, allocation: Allocation) -> float:
    torch.manual_seed(0)
    config = transformers.BertConfig(
        vocab_size=1000,
        hidden_size=width,
        num_hidden_layers=blocks,
        num_attention_heads=4,
        intermediate_size=4 * width,
    )
    model = transformers.BertModel(config, add_pooling_layer=False)
    batches = [torch.randint(1000, (16, 32)) for _ in range(16)]
    started = time.process_time()
    shflbw.torch.prune(model, batches, 0.5, allocation=allocation, progress=False)
    return time.process_time() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, default=4, help="of the shallow model")
    parser.add_argument("--width", type=int, default=128)
    arguments = parser.parse_args()
    blocks, width = arguments.blocks, arguments.width
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "The cut has changed")
    cpu_seconds(1, width, "uniform")  # Loads the libraries.
    print(f"| Allocation | {blocks} blocks | {10 * blocks} blocks | Growth |\n|---|---|---|---|")
    growths = []
    for allocation in get_args(Allocation):
        shallow, deep = (cpu_seconds(count, width, allocation) for count in (blocks, 10 * blocks))
        growths.append(deep / shallow)
        print(
            f"| `{allocation}` | {shallow:.1f} s | {deep:.1f} s | {growths[-1]:.1f}× |", flush=True
        )
    if not max(growths) <= MOST_GROWTH:
        raise SystemExit(f"the time grows more than {MOST_GROWTH} times")


if __name__ == "__main__":
    main()
