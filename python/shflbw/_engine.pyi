import enum
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

# A DLPack capsule of a contiguous host tensor. It can be used once. A NumPy array will do too.
_Capsule: TypeAlias = Any
# A convolution's height, width, stride and padding, or None for a linear layer.
_Window: TypeAlias = tuple[int, int, int, int] | None

def set_thread_count(threads: int, /) -> None: ...

class Mask:
    vector: int
    def __init__(self, rows: int, row_order: Sequence[int], keep: _Capsule, /) -> None:
        """`row_order` is [G * V], and `keep` u8 [G, K]."""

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

class Prices:
    def to_json(self) -> str: ...
    @staticmethod
    def from_json(text: str, source: str, /) -> Prices: ...

def cut_layers(
    subject: object,
    layers: Sequence[SubjectLayer],
    sparsity: float,
    batches: int,
    progress: Callable[[str, int, int, str], None],
    prices: Prices,
    /,
) -> list[LayerOutcome]:
    """`subject` is a shflbw.torch._subject.Subject. `progress` also gets a line to print."""

def probe_gradient(logits: _Capsule, seed: int, /) -> _Capsule: ...
def fingerprint(values: _Capsule, /) -> int: ...

class Kernel:
    def __init__(
        self,
        weight: _Capsule,
        mask: Mask | None,
        bias: _Capsule | None,
        window: _Window,
        int8_balance: Sequence[float] | None,
    ) -> None: ...
    def apply(self, input: _Capsule, channels_first: bool, threads: int, /) -> _Capsule: ...
    def apply_if_fitting(self, input: _Capsule, threads: int, /) -> _Capsule | None: ...
    @property
    def description(self) -> str: ...

def release_idle_memory() -> None: ...

MOST_INT8_ERROR: float

class ChannelRanges:
    """See core/sparse/balance.h, for the functions below too."""

    def add(self, values: _Capsule, /) -> None: ...
    @property
    def is_usable(self) -> bool: ...
    def peaks(self) -> list[float]: ...
    def whole(self) -> tuple[float, float]: ...
    def fit(self, balance: Sequence[float], low: float, high: float, /) -> list[float]: ...

def weight_sizes(weight: _Capsule, /) -> list[float]: ...
def choose_balance(peaks: Sequence[float], sizes: Sequence[float], /) -> list[float]: ...
def guess_balance(sizes: Sequence[float], /) -> list[float]: ...
def sample_of(input: _Capsule, window: _Window) -> _Capsule: ...
def int8_error(
    weight: _Capsule, window: _Window, balance: Sequence[float], input: _Capsule
) -> float: ...
def round_values(
    values: _Capsule,
    shape: Sequence[int],
    row_order: Sequence[int],
    offsets: Sequence[int],
    column_ids: Sequence[int],
    balance: Sequence[float],
    /,
) -> tuple[_Capsule, _Capsule]: ...
def fits_int8(weight: _Capsule, /) -> bool: ...

class TrainingKernel:
    """See core/training_kernel.h. Inputs have their features last."""

    def values(self) -> _Capsule: ...
    def kept_of(self, whole: _Capsule, /) -> _Capsule: ...
    def whole_of(self, kept: _Capsule, /) -> _Capsule: ...
    def forward(self, input: _Capsule, bias: _Capsule | None, /) -> _Capsule: ...
    def backward(
        self, input: _Capsule, output_grad: _Capsule, needs_input_grad: bool, /
    ) -> tuple[_Capsule | None, _Capsule]:
        """The gradients of the input and of the values."""

def pack_for_training(weight: _Capsule, mask: Mask, window: _Window, /) -> TrainingKernel: ...
def pays_to_train_sparse(mask: Mask, /) -> bool: ...

# These mirror prune/recovery/settings.h and budget.h.
RECOVERY_RATE: float
RECOVERY_BETAS: tuple[float, float]
RECOVERY_EPSILON: float
PULL_STRENGTH: float
MOST_TRIALS: int
USUAL_TRIAL_STEPS: int

def recovery_temperature(has_token_logits: bool, /) -> float: ...
def recovery_rate_factor(step: int, steps: int, /) -> float: ...
def step_scales(parameter: _Capsule, /) -> _Capsule: ...

class Trial:
    def __init__(self, sparsity: float, score: float, noise: float, speedup: float, /) -> None: ...

class Budget:
    def __init__(self, dense_score: float, max_drop: float, /) -> None: ...
    def allows(self, trial: Trial, /) -> bool: ...
    def next_sparsity(self, trials: Sequence[Trial], /) -> float | None: ...
    def choice(self, trials: Sequence[Trial], /) -> int | None: ...
    def describe(self, trials: Sequence[Trial], /) -> str: ...
    def describe_one(self, trial: Trial, /) -> str: ...

class Effort:
    def __init__(
        self,
        batch_seconds: float,
        batch_multiply_adds: float,
        calibration_batches: int,
        cuts: int,
        steps: int,
        scoring_seconds: float,
        /,
    ) -> None: ...

def score_noise(dense_score: float, changed_share: float, examples: int, /) -> float: ...
def seconds_for(effort: Effort, layers: Sequence[PlannedLayer], /) -> float: ...
def format_duration(seconds: float, /) -> str: ...
def write_weights(
    file: str | os.PathLike[str],
    tensors: dict[str, _Capsule],
    masks: dict[str, Mask],
    aliases: dict[str, str],
    tunings: Mapping[str, tuple[list[float], bool]],
    in_int8: bool,
    /,
) -> None: ...
def read_weights(
    file: str | os.PathLike[str], /
) -> tuple[
    dict[str, _Capsule],
    dict[str, Mask],
    dict[str, str],
    dict[str, tuple[list[float], bool]],
    dict[str, str],
]:
    """The tensors, masks, aliases and tunings, and the names that imported tensors came with."""
