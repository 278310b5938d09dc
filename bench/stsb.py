#!/usr/bin/env python3
"""What pruning without training costs a released sentence encoder on STS-B.

It calibrates on the training sentences, and gives the Spearman correlation on the dev pairs.
"""

import argparse
import csv
import resource
import time
from pathlib import Path
from typing import Any

import torch
from scipy.stats import spearmanr
from transformers import AutoModel, AutoTokenizer

import shflbw.torch

BATCH = 32


def read_pairs(file: Path) -> list[list[str]]:
    """Two sentences and their similarity, for each line."""
    with file.open(newline="", encoding="utf-8") as lines:
        return list(csv.reader(lines))


def batches_of(tokenizer: Any, sentences: list[str]) -> list[Any]:
    return [
        tokenizer(sentences[at : at + BATCH], padding=True, truncation=True, return_tensors="pt")
        for at in range(0, len(sentences), BATCH)
    ]


@torch.inference_mode()
def embed(model: torch.nn.Module, batches: list[Any]) -> torch.Tensor:
    """The sum over the real tokens, which has the direction of their mean."""
    return torch.cat(
        [(model(**batch)[0] * batch["attention_mask"][..., None]).sum(1) for batch in batches]
    )


def spearman(model: torch.nn.Module, tokenizer: Any, pairs: list[list[str]]) -> float:
    first, second = (
        embed(model, batches_of(tokenizer, [pair[side] for pair in pairs])) for side in (0, 1)
    )
    similarities = torch.cosine_similarity(first, second).tolist()
    return 100 * float(spearmanr(similarities, [float(pair[2]) for pair in pairs]).statistic)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds stsb-en-train.csv and stsb-en-dev.csv")
    parser.add_argument("--model", default="sentence-transformers/all-MiniLM-L6-v2")
    parser.add_argument("--sparsity", type=float, nargs="+", default=[0.5, 0.75])
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()

    tokenizer = AutoTokenizer.from_pretrained(arguments.model)
    dev = read_pairs(arguments.data / "stsb-en-dev.csv")
    train = read_pairs(arguments.data / "stsb-en-train.csv")
    batches = batches_of(tokenizer, [sentence for pair in train for sentence in pair[:2]])

    def load() -> torch.nn.Module:
        return AutoModel.from_pretrained(arguments.model)

    print(f"Dense: {spearman(load(), tokenizer, dev):.2f}, on {torch.get_num_threads()} threads\n")
    print("| Sparsity | By magnitude | Reconstructed | In int8 | Seconds | Peak memory |")
    print("|---|---|---|---|---|---|")
    for sparsity in arguments.sparsity:
        model = load()
        shflbw.torch.prune(model, sparsity=sparsity, seed=arguments.seed)
        shflbw.torch.accelerate(model)
        scores = [spearman(model, tokenizer, dev)]
        model = load()
        started = time.monotonic()
        shflbw.torch.prune(model, batches, sparsity, seed=arguments.seed)
        seconds = time.monotonic() - started
        for weights in ("f32", "int8"):
            shflbw.torch.accelerate(model, weights)
            scores.append(spearman(model, tokenizer, dev))
        gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        cells = " | ".join(f"{score:.2f}" for score in scores)
        print(f"| {sparsity:.0%} | {cells} | {seconds:.0f} | {gigabytes:.1f} GB |", flush=True)


if __name__ == "__main__":
    main()
