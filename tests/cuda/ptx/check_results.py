#!/usr/bin/env python3
"""Interprets nvcc's own PTX of the sparse kernel, and compares its results with a plain product.

It does not check what ptxas makes of the PTX, nor the host code: the weights are packed here, as
slab_matrix.h describes. It needs nvcc and NumPy, and no GPU.
"""

import argparse
import itertools
import math
import re
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from compiled import PATHS_OF_ARCHITECTURE, SparseProduct, Variant, compile_variants
from interpreter import Array, Kernel, KernelError, Memory, narrow, parse_kernel, run_block, widen

ACTIVATIONS: list[Callable[[Array], Array]] = [
    lambda x: x,
    lambda x: np.maximum(x, 0),
    lambda x: x * np.vectorize(math.erfc)(-x / math.sqrt(2)) / 2,
    lambda x: x / (1 + np.exp(-x)),
]
SHORT_FORM_TILES = [(32, 64), (64, 128)]


@dataclass
class Case:
    name: str
    # Each slab's number of vectors.
    kept: list[int]
    # [N, H, W, C]
    images: tuple[int, int, int, int]
    side: int = 1
    stride: int = 1
    padding: int = 0
    # With one, there is a residual too.
    activation: int = 0
    is_plain: bool = False
    # Where there is cp.async.
    stages: int = 4
    splits: int = 1
    # Tiles to a slab's height.
    bands: int = 1


def cases_for(tile: tuple[int, int]) -> list[Case]:
    cases = [
        Case("ragged product", [105, 0], (tile[1] + 3, 1, 1, 120), activation=1, stages=2),
        Case("3 x 3, stride 2", [37, 9], (9, 5, 3, 7), side=3, stride=2, padding=1, stages=3),
        Case("1 x 1, stride 2", [131], (8, 3, 3, 140), stride=2, stages=3),
        Case("three bulks, GELU", [1041], (3, 1, 1, 1100), activation=2, is_plain=True),
        Case("7 x 7, swish", [140], (1, 4, 3, 3), side=7, stride=2, padding=3, activation=3),
    ]
    if tile[1] == 64:
        bands = min(128 // tile[0], 2)
        cases.append(
            Case("split bands", [135, 40], (19, 1, 1, 150), activation=1, splits=3, bands=bands)
        )
    return cases


def eighths(random: np.random.Generator, *shape: int) -> Array:
    """Their sums are exact, so one wrong term shows."""
    return random.integers(-8, 9, shape) / 8


class Weight:
    """Random slabs, the last with three rows of padding."""

    def __init__(self, case: Case, height: int, random: np.random.Generator) -> None:
        self.features = len(case.kept) * height - 3
        self.tap_bits = (case.side - 1).bit_length()
        self.ids = np.append(random.permutation(self.features), [-1] * 3).reshape(-1, height)
        self.bias = eighths(random, self.features)
        dense = np.zeros((self.features + 1, case.images[3], case.side, case.side))
        self.slabs: list[tuple[int, int]] = []
        self.sources: list[int] = []
        self.values: list[Array] = []
        for group, count in zip(self.ids, case.kept, strict=True):
            chosen = np.sort(random.choice(dense[0].size, count, replace=False))
            c, y, x = np.unravel_index(chosen, dense[0].shape)
            vectors = eighths(random, count, height) * (group >= 0)
            dense[group, c[:, None], y[:, None], x[:, None]] = vectors
            self.slabs.append((len(self.sources), count))
            self.sources += [
                *((c << self.tap_bits | y) << self.tap_bits | x),
                *[-1] * (-count % 32),
            ]
            self.values.append(np.pad(vectors, [(0, -count % 32), (0, 0)]))
        self.dense = dense[:-1]

    def upload(self, device: Memory, kind: str) -> dict[str, int]:
        biases = self.bias[self.ids].astype(np.float32).view(np.int32)
        return {
            "slabs": device.add(np.array(self.slabs, np.int32)),
            "rows": device.add(np.stack([self.ids.astype(np.int32), biases], -1)),
            "sources": device.add(np.array(self.sources, np.int32)),
            "values": device.add(narrow(np.vstack(self.values), kind)),
            "slab_count": len(self.slabs),
            "slab_height": self.ids.shape[1],
            "tap_bits": self.tap_bits,
            "features": self.features,
        }


def plain_sums(case: Case, weight: Weight, inputs: Array) -> Array:
    border = (case.padding, case.padding)
    bordered = np.pad(inputs, [(0, 0), border, border, (0, 0)])
    windows = np.lib.stride_tricks.sliding_window_view(bordered, (case.side, case.side), (1, 2))
    strided = windows[:, :: case.stride, :: case.stride]
    return np.tensordot(strided, weight.dense, ([3, 4, 5], [1, 2, 3])) + weight.bias


def error_of(variant: Variant, kernel: Kernel, case: Case) -> float:
    """The largest, as a share of what rounding allows."""
    batch, height, width, _ = case.images
    rows, columns = variant.tile

    def to_features(array: Array) -> Array:
        """[N, H, W, C] to [C, H, W, N padded]. No result may depend on the padding."""
        padded = np.pad(array, [(0, -batch % 8)] + 3 * [(0, 0)], constant_values=np.nan)
        return narrow(padded.transpose(3, 1, 2, 0), variant.kind)

    def lay_out(array: Array) -> Array:
        return np.ascontiguousarray(array, np.float32) if case.is_plain else to_features(array)

    random = np.random.default_rng(1)
    weight = Weight(case, case.bands * rows, random)
    inputs = eighths(random, *case.images)
    sums = plain_sums(case, weight, inputs)
    residual = eighths(random, *sums.shape)
    expected = ACTIVATIONS[case.activation](sums + residual if case.activation else sums)

    output = lay_out(np.full_like(sums, np.nan))
    padded_batch = batch + -batch % 8
    all_columns = sums.shape[1] * sums.shape[2] * padded_batch
    tiles = len(case.kept) * case.bands * math.ceil(all_columns / columns)
    arrivals = np.zeros(tiles, np.uint32)
    stages = case.stages if variant.path == "kAmpere" else 2
    device = Memory()
    product = SparseProduct(
        **weight.upload(device, variant.kind),
        input=device.add(to_features(inputs)),
        height=height,
        width=width,
        padded_batch=padded_batch,
        stride=case.stride,
        padding=case.padding,
        output_width=sums.shape[2],
        columns=all_columns,
        activation=case.activation,
        output=device.add(output),
        residual=device.add(lay_out(residual)) if case.activation else 0,
        is_plain=case.is_plain,
        tokens=batch,
        stages=stages,
        splits=case.splits,
        partial_sums=device.add(np.full(tiles * case.splits * rows * columns, np.nan, np.float32)),
        arrivals=device.add(arrivals),
    )
    blocks = list(itertools.product(range(tiles), range(case.splits)))
    for index in random.permutation(len(blocks)):
        run_block(kernel, blocks[index], variant.shared_bytes[stages], bytes(product), device)
    if arrivals.any():
        raise KernelError("the counters are not left at zero")

    actual = output if case.is_plain else widen(output, variant.kind).transpose(3, 1, 2, 0)[:batch]
    allowed = 1e-5 if case.is_plain else {"f16": 2**-11, "bf16": 2**-8}[variant.kind]
    errors = abs(actual - expected) / np.maximum(abs(expected), 1) / allowed
    return float(np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max())


def check_variant(variant: Variant, label: str) -> list[float]:
    kernel = parse_kernel(variant.body)
    errors = []
    for case in cases_for(variant.tile):
        try:
            errors.append(error_of(variant, kernel, case))
            outcome = f"{errors[-1]:.3f}"
        except KernelError as fault:
            errors.append(math.inf)
            outcome = str(fault)
        print(f"{label} {case.name:18} {outcome}", flush=True)
    return errors


def notices_missing_barriers(variant: Variant) -> bool:
    """Shows that the check can fail."""
    broken = parse_kernel(re.sub(r"bar\.sync\s+0;", "", variant.body))
    try:
        return error_of(variant, broken, cases_for(variant.tile)[0]) > 1
    except KernelError:
        return True


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nvcc", default="nvcc")
    parser.add_argument(
        "--arch", type=int, nargs="+", choices=PATHS_OF_ARCHITECTURE, default=[80, 75]
    )
    parser.add_argument("--all", action="store_true", help="every tile, not only 32x64 and 64x128")
    options = parser.parse_args()
    np.seterr(all="ignore")
    errors = []
    for architecture in options.arch:
        with tempfile.TemporaryDirectory() as folder:
            variants = compile_variants(options.nvcc, architecture, Path(folder))
        if not notices_missing_barriers(variants[0]):
            sys.exit(f"sm_{architecture}: a kernel without its barriers passes")
        for variant in variants:
            if options.all or variant.tile in SHORT_FORM_TILES:
                rows, columns = variant.tile
                label = f"sm_{architecture} {variant.path:7} {variant.kind:4} {rows:3}x{columns:<3}"
                errors += check_variant(variant, label)
    passed = sum(error <= 1 for error in errors)
    worst = max(errors)
    print(f"{passed} of {len(errors)} runs match; the worst has {worst:.3f} of the allowed error")
    return int(passed < len(errors))


if __name__ == "__main__":
    sys.exit(main())
