import os
from collections.abc import Sequence
from typing import Any, TypeAlias

# A DLPack capsule of a contiguous host tensor. It can be used once.
_Capsule: TypeAlias = Any
# A convolution's height, width, stride and padding, or None for a linear layer.
_Window: TypeAlias = tuple[int, int, int, int] | None

def set_thread_count(threads: int, /) -> None: ...

class Mask:
    @property
    def sparsity(self) -> float: ...
    @property
    def has_sparse_kernel(self) -> bool: ...
    def expand(self) -> _Capsule:
        """u8 [M, K]: 1 where an entry is kept."""

class PrunableLayer:
    def __init__(
        self, name: str, aliases: Sequence[str], shape: Sequence[int], by_default: bool, /
    ) -> None: ...
    def matches(self, glob: str, /) -> bool: ...

class PlannedLayer(PrunableLayer):
    @property
    def is_pruned(self) -> bool: ...

def make_plan(
    layers: Sequence[PrunableLayer],
    sparsity: float,
    vector: int,
    include: Sequence[str],
    exclude: Sequence[str],
    seed: int,
    /,
) -> list[PlannedLayer]: ...
def check_matches(glob: str, layers: Sequence[PrunableLayer], /) -> None: ...
def choose_samples(
    layers: Sequence[tuple[int, int, int]], batches: int, /
) -> list[tuple[int, float]]:
    """From each layer's rows, columns and positions in a batch, its batches and share."""

def sample_positions(count: int, share: float, batch: int, call: int, /) -> _Capsule: ...
def probe_gradient(logits: _Capsule, seed: int, /) -> _Capsule: ...

class Statistics:
    def __init__(self, rows: int, columns: int, /) -> None: ...
    @property
    def count(self) -> float: ...
    def add(
        self, input: _Capsule, window: _Window, positions: _Capsule, drift: _Capsule | None
    ) -> None:
        """`input` is [..., K] or [N, H, W, C], and `drift` is [positions, M]."""

    def forget_drift(self) -> None: ...
    def weigh(self, squared_gradients: Sequence[float], /) -> None: ...

def cut_by_magnitude(weight: _Capsule, layer: PlannedLayer, previous: Mask | None) -> Mask: ...
def fit(
    weight: _Capsule,
    statistics: Statistics,
    layer: PlannedLayer,
    previous: Mask | None,
    has_bias: bool,
) -> tuple[Mask, _Capsule, _Capsule]:
    """The mask, the weight, and what to add to the bias."""

def fit_with_norm(
    weight: _Capsule,
    statistics: Statistics,
    layer: PlannedLayer,
    previous: Mask | None,
    scale: _Capsule,
    shift: _Capsule,
    epsilon: float,
) -> tuple[Mask, list[_Capsule]]:
    """The mask, then the [M, K] weight and the norm's weight, bias, mean and variance."""

class Kernel:
    def __init__(
        self, weight: _Capsule, mask: Mask, bias: _Capsule | None, window: _Window, in_int8: bool
    ) -> None: ...
    def apply(self, input: _Capsule, channels_first: bool, threads: int, /) -> _Capsule: ...
    @property
    def description(self) -> str: ...

def write_weights(
    file: str | os.PathLike[str],
    tensors: dict[str, _Capsule],
    masks: dict[str, Mask],
    aliases: dict[str, str],
    /,
) -> None: ...
def read_weights(
    file: str | os.PathLike[str], /
) -> tuple[dict[str, _Capsule], dict[str, Mask], dict[str, str]]: ...
