import enum
import os
from collections.abc import Callable, Sequence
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

BLOCK_INPUT_BYTES: int

class PassKind(enum.Enum):
    WHOLE = 0
    ONWARD = 1
    GRADIENTS = 2

# These two mirror the structs in prune/reconstruction/.
class SubjectLayer:
    is_allocated: bool
    is_convolution: bool
    positions_a_batch: int
    multiply_adds: float
    runs_once: bool
    joins_previous: bool
    def __init__(self, plan: PlannedLayer, is_fitted: bool, /) -> None: ...

class LayerOutcome:
    is_unmeasured: bool
    batches: int
    positions: int
    error: float

def cut_layers(
    subject: object,
    layers: Sequence[SubjectLayer],
    sparsity: float,
    batches: int,
    progress: Callable[[str, int, int, str], None],
    /,
) -> list[LayerOutcome]:
    """`subject` is a shflbw.torch._subject.Subject. `progress` also gets a line to print."""

def probe_gradient(logits: _Capsule, seed: int, /) -> _Capsule: ...
def fingerprint(values: _Capsule, /) -> int: ...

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
