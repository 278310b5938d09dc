"""The sparse kernels as nvcc compiles them."""

import ctypes
import re
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[3]
# As in kernels/cuda/tile.cuh.
PATHS = ["kVolta", "kTuring", "kAmpere"]
PATHS_OF_ARCHITECTURE = {75: ["kVolta", "kTuring"], 80: ["kAmpere"], 90: ["kAmpere"]}
TILES = [(m, n) for m in (16, 32, 64, 128) for n in (64, 128, 256) if m * n < 128 * 256]
STAGES = (2, 3, 4)

Fields = list[tuple[Any, str]]
WEIGHT_FIELDS: Fields = [
    (ctypes.c_uint64, "slabs rows sources values"),
    (ctypes.c_int32, "slab_count slab_height tap_bits"),
]
OTHER_FIELDS: Fields = [
    (ctypes.c_uint64, "input"),
    (ctypes.c_int32, "height width padded_batch stride padding output_width columns"),
    (ctypes.c_uint8, "activation"),
    (ctypes.c_uint64, "output residual"),
    (ctypes.c_bool, "is_plain"),
    (ctypes.c_int32, "tokens features stages splits"),
    (ctypes.c_uint64, "partial_sums arrivals"),
]


class SparseProduct(ctypes.Structure):
    """As in kernels/cuda/product.h. The compiler checks every field's place."""

    _fields_ = tuple(
        (name, kind) for kind, names in WEIGHT_FIELDS + OTHER_FIELDS for name in names.split()
    )


@dataclass
class Variant:
    path: str
    kind: str
    tile: tuple[int, int]
    # By the number of stages.
    shared_bytes: dict[int, int]
    entry: str
    body: str


def probe_source(paths: list[str]) -> str:
    """product.cu, followed by checks of the argument and constants for the shared memory."""
    lines = [
        "#include <shflbw/kernels/cuda/product.cu>",
        "using namespace shflbw::cuda;",
        f"static_assert(sizeof(SparseProduct) == {ctypes.sizeof(SparseProduct)});",
    ]
    for prefix, fields in [("weight.", WEIGHT_FIELDS), ("", OTHER_FIELDS)]:
        lines += [
            f"static_assert(offsetof(SparseProduct, {prefix}{name}) == "
            f"{getattr(SparseProduct, name).offset});"
            for _, names in fields
            for name in names.split()
        ]
    lines += [
        f"__device__ int shared_{path}_{m}x{n}_{stages} = "
        f"Tile<Path::{path}, shflbw::DType::kF16, {m}, {n}>::shared_bytes({stages});"
        for path in paths
        for m, n in TILES
        for stages in STAGES
    ]
    return "\n".join(lines) + "\n"


def compile_variants(nvcc: str, architecture: int, folder: Path) -> list[Variant]:
    """Leaves their PTX in `folder`, as probe.ptx."""
    paths = PATHS_OF_ARCHITECTURE[architecture]
    (folder / "shflbw").symlink_to(ROOT)
    (folder / "probe.cu").write_text(probe_source(paths))
    flags = "-std=c++20 --expt-relaxed-constexpr -O3 -DSHFLBW_WITH_CUDA -DFMT_USE_CONSTEXPR=1 -ptx"
    command = [nvcc, *flags.split(), "-I.", f"-arch=sm_{architecture}", "probe.cu"]
    subprocess.run(command, cwd=folder, check=True)
    ptx = (folder / "probe.ptx").read_text()
    pattern = (
        r"\.entry (\w*sparse_product\w*?4PathE(\d)E\w*?Li(\d+)ELi(\d+)E\w*)"
        r".*?^{(.*?)^}\n\n?(?=\t//|\.|\Z)"
    )
    variants = []
    for entry, number, m, n, body in re.findall(pattern, ptx, re.S | re.M):
        path = PATHS[int(number)]
        if path in paths:
            sizes = re.findall(rf"shared_{path}_{m}x{n}_(\d) = (\d+)", ptx)
            shared_bytes = {int(stages): int(size) for stages, size in sizes}
            kind = "bf16" if ".bf16.bf16" in body else "f16"
            variants.append(Variant(path, kind, (int(m), int(n)), shared_bytes, entry, body))
    # Two types on Ampere's path, and two paths before it.
    if sorted(variant.tile for variant in variants) != sorted(2 * TILES):
        raise SystemExit(f"the PTX for sm_{architecture} does not have the expected kernels")
    return variants
