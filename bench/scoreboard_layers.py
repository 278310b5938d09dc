#!/usr/bin/env python3
"""Times the layers of the scoreboard's models against oneDNN, at the sparsities where they land.

It prints the table of docs/performance.md, and needs the targets shflbw and int8_peers.
"""

import argparse
import json
import subprocess
from pathlib import Path
from statistics import geometric_mean

# Of MiniLM, t5-small and BERT, on 16 x 64 tokens.
LINEAR = [
    f"{rows * width},1024,{columns * width}"
    for width in (384, 512, 768)
    for rows, columns in ((1, 1), (4, 1), (1, 4))
]
SECONDS = 0.2
COLUMNS = ["Linear, f32", "ResNet50, f32", "Linear, int8", "ResNet50, int8"]

# Each layer's speed-up over oneDNN, and over our dense kernel.
Speedups = list[tuple[float, float]]


def output_of(*words: object) -> str:
    return subprocess.check_output(list(map(str, words)), text=True, stderr=subprocess.DEVNULL)


def in_f32(build: Path, threads: int, sparsity: float, cases: list[str]) -> Speedups:
    """Our dense f32 kernel is oneDNN's."""
    options = ["--threads", threads, "--sparsity", sparsity, "--seconds", SECONDS, "--json"]
    rows = json.loads(output_of(build / "shflbw", "bench", *cases, *options))["rows"]
    return [(row["speedup"], row["speedup"]) for row in rows]


def in_int8(build: Path, threads: int, sparsity: float, cases: list[str]) -> Speedups:
    lines = output_of(build / "bench/int8_peers", threads, sparsity, SECONDS, *cases).splitlines()
    rows = map(json.loads, lines)
    return [(row["onednn"] / row["shflbw"], row["dense"] / row["shflbw"]) for row in rows]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--build", type=Path, default=Path("build"))
    parser.add_argument("--threads", nargs="+", type=int, default=[1, 2])
    arguments = parser.parse_args()
    print("| Sparsity | Threads |", " | ".join(COLUMNS), "| Least, over our dense kernel |")
    print("|---" * (len(COLUMNS) + 3) + "|")
    for sparsity in (0.3, 0.5, 0.75):
        for threads in arguments.threads:
            setting = arguments.build, threads, sparsity
            columns = [
                in_f32(*setting, ["--shape", *LINEAR]),
                in_f32(*setting, ["--suite", "resnet50", "--batch-size", "1"]),
                in_int8(*setting, LINEAR),
                in_int8(*setting, ["resnet50:1"]),
            ]
            figures = [geometric_mean(peer for peer, _ in column) for column in columns]
            figures.append(min(own for column in columns for _, own in column))
            cells = " | ".join(f"{figure:.2f}" for figure in figures)
            print(f"| {sparsity:.0%} | {threads} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
