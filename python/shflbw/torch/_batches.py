"""The user's calibration batches, held so that they can be run again and again."""

import contextlib
import copy
import inspect
import random
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from shflbw import InputError, _engine
from shflbw.torch._inputs import lacks_targets, tokenized, write_targets
from shflbw.torch._progress import Reporter
from shflbw.torch._tensors import lend, tensors_in

_Value = TypeVar("_Value")

_IGNORED_LABEL = -100
FEWEST_TO_KEEP_BACK_FROM = 5


class Limits(NamedTuple):
    batches: int
    bytes: int
    sources: int
    """Of those that come without targets, since writing them takes long."""


CUT_LIMITS = Limits(4096, 1 << 30, 2560)
RECOVERY_LIMITS = Limits(65536, 1 << 32, 32768)


def _map_leaves(value: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(value, Mapping):
        return {key: _map_leaves(item, change) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_map_leaves(item, change) for item in value)
    return change(value)


class _CopyingResults(TorchFunctionMode):
    """Lets `deepcopy` take tensors that are part of a graph, too."""

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function is torch.Tensor.__deepcopy__:
            return args[0].detach().clone()
        return function(*args, **(kwargs or {}))


def deep_copy(value: _Value) -> _Value:
    with _CopyingResults():
        return copy.deepcopy(value)


def _copied(
    value: object, device: torch.device | None = None, dtype: torch.dtype | None = None
) -> object:
    """A model may change its input in place, and it adds to a key/value cache."""
    if isinstance(value, torch.Tensor):
        return value.detach().to(device, dtype if value.is_floating_point() else None, copy=True)
    if callable(value):
        return value
    # What cannot be copied, such as an open file, is no state of a forward pass.
    with contextlib.suppress(TypeError, copy.Error):
        return deep_copy(value)
    return value


def _unwrapped(model: nn.Module) -> nn.Module:
    """The module that names the arguments, inside wrappers such as DataParallel."""
    parameters = inspect.signature(model.forward).parameters.values()
    children = list(model.children())
    hands_on = all(part.kind in (part.VAR_POSITIONAL, part.VAR_KEYWORD) for part in parameters)
    return _unwrapped(children[0]) if hands_on and len(children) == 1 else model


def _named_tensors(arguments: Mapping[Any, object]) -> Iterator[tuple[str, torch.Tensor]]:
    for name, value in arguments.items():
        if isinstance(value, Mapping):
            yield from _named_tensors(value)
        elif isinstance(value, torch.Tensor):
            yield str(name), value


def _token_masks(arguments: Mapping[Any, object], has_decoder: bool) -> list[torch.Tensor]:
    """Each is true for the real tokens."""
    tensors = dict(_named_tensors(arguments))
    masks = []
    for name, value in tensors.items():
        if name.endswith(("attention_mask", "key_padding_mask")):
            # One that is added to the attention's scores has 0 for a token.
            is_additive = value.is_floating_point() and not (value > 0).any()
            mask = (value == 0 if is_additive or "key_padding" in name else value != 0).cpu()
            while mask.dim() > 2 and mask.shape[1] == 1:
                mask = mask[:, 0]
            masks.append(mask)
    labels = tensors.get("labels")
    lacks_mask = "decoder_attention_mask" not in tensors if has_decoder else not masks
    if lacks_mask and labels is not None and labels.dim() == 2:
        # An ignored label before a counted one is a prompt or a piece of a word, and no padding.
        counted = labels.cpu() != _IGNORED_LABEL
        if not counted.all():
            masks.append(counted.flip(1).cumsum(1).flip(1) > 0)
    return masks


def _keywords_of(bound: inspect.BoundArguments) -> dict[str, Any]:
    keywords: dict[str, Any] = {}
    for name, value in bound.arguments.items():
        is_rest = bound.signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD
        keywords |= value if is_rest else {name: value}
    return keywords


class Batch:
    def __init__(self, model: nn.Module, given: object, number: int, sequence_first: bool) -> None:
        self.number = number
        self.is_sequence_first = sequence_first
        self._model = model
        self._arguments: tuple[Any, ...] = ()
        self._keywords: dict[str, Any] = {}
        if isinstance(given, Mapping):
            self._keywords = dict(given)
        else:
            self._arguments = tuple(given) if isinstance(given, list | tuple) else (given,)
        try:
            bound = inspect.signature(model.forward).bind(*self._arguments, **self._keywords)
        except TypeError as error:
            raise InputError(
                f"the model cannot be called with batch {number}: {error}. A tuple is passed as "
                "its arguments and a dict as its keywords, so leave out labels and the like"
            ) from None
        inner = _unwrapped(model)
        with contextlib.suppress(TypeError):
            bound = inspect.signature(inner.forward).bind(*self._arguments, **self._keywords)
        has_decoder = getattr(getattr(inner, "config", None), "is_encoder_decoder", False)
        self._token_masks = _token_masks(bound.arguments, has_decoder)
        self.has_unused_mask = bool(self._token_masks)
        self.sources = _keywords_of(bound) if lacks_targets(inner, _keywords_of(bound)) else None
        """Its arguments by name, if it cannot run before a decoder's are added."""

    def run(self, model: nn.Module | None = None, dtype: torch.dtype | None = None) -> object:
        """The output of its model, or of a like one. Anything random is the same each time.

        Floating-point inputs are converted to `dtype`, if it is given.
        """
        model = self._model if model is None else model
        device = next(model.parameters()).device
        arguments, keywords = _map_leaves(
            (self._arguments, self._keywords), lambda value: _copied(value, device, dtype)
        )
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.number)
            return model(*arguments, **keywords)

    def fingerprints(self) -> list[int]:
        """One for each example, from its part of every tensor, without the padding."""
        tensors = [
            t.detach().cpu() for t in tensors_in((self._arguments, self._keywords)) if t.dim()
        ]
        if self.is_sequence_first:
            tensors = [tensor[None] for tensor in tensors]
        parts = []
        for tensor in tensors:
            if len(tensor) != len(tensors[0]):
                continue
            real = next((m for m in self._token_masks if m.shape == tensor.shape[:2]), None)
            examples = tensor if real is None else map(torch.Tensor.__getitem__, tensor, real)
            parts.append([_engine.fingerprint(lend(part.flatten())) for part in examples])
        return [hash(example) for example in zip(*parts, strict=True)]

    def real_positions(self, shape: Sequence[int]) -> torch.Tensor | None:
        """Which of the tokens that are laid out as `shape` are not padding, if a mask tells.

        Where the masks of an encoder and a decoder both fit, it takes what is real in both.
        """
        fitting = []
        for mask in self._token_masks:
            if mask.dim() != 2:
                continue
            # A square mask fits both ways, so the model's own order of axes comes first.
            likely, other = (mask.T, mask) if self.is_sequence_first else (mask, mask.T)
            if tuple(shape) in (tuple(likely.shape), (mask.numel(),)):
                fitting.append(likely.flatten())
            elif tuple(shape) == tuple(other.shape):
                fitting.append(other.flatten())
        self.has_unused_mask &= not fitting
        return torch.stack(fitting).all(0).nonzero().flatten() if fitting else None


def hold_batches(
    model: nn.Module,
    batches: Iterable[Any],
    seed: int,
    limits: Limits,
    reporter: Reporter,
    dense: nn.Module | None = None,
) -> tuple[list[Batch], list[str]]:
    """As many as the limits allow, and a note if those were not all.

    Missing targets are written by `dense`, or else by the model.

    They are shuffled, since a layer uses only the first few, and data sets are often sorted.
    """
    is_iterable = isinstance(batches, Iterable) or hasattr(batches, "__getitem__")
    if not is_iterable or isinstance(batches, str):
        raise InputError(
            f"batches must be a list or a loader of the model's inputs, not {batches!r}"
        )
    if isinstance(batches, torch.Tensor | Mapping):
        batches = [batches]
    sequence_first = any(
        isinstance(module, nn.MultiheadAttention) and not module.batch_first
        for module in model.modules()
    )
    held: list[Batch] = []
    size = 0
    notes = []
    for given in tokenized(model, batches, limits.batches, seed):
        if len(held) == limits.batches or size >= limits.bytes:
            notes.append(f"Only the first {len(held)} batches were read, to bound the memory.")
            break
        if not isinstance(batches, Sequence):
            given = _map_leaves(given, _copied)  # A loader may use its memory again.
        held.append(Batch(model, given, len(held), sequence_first))
        size += sum(tensor.nbytes for tensor in tensors_in(given))
    if not held:
        raise InputError(
            "there are no batches; give some"
            + (", or None to cut by magnitude" if limits is CUT_LIMITS else "")
        )
    random.Random(seed).shuffle(held)
    if any(batch.sources for batch in held):
        used = first_examples(held, limits.sources)
        if len(used) < len(held):
            notes.append(f"Only {len(used)} batches were used, since each needs targets written.")
        held = list(
            _with_targets(model, _unwrapped(model if dense is None else dense), used, reporter)
        )
    return held, notes


def _with_targets(
    model: nn.Module, writer: nn.Module, batches: list[Batch], reporter: Reporter
) -> Iterator[Batch]:
    show = reporter.counting(range(len(batches)), "batches of targets written")
    for done, batch in enumerate(batches, 1):
        if batch.sources:
            given = batch.sources | write_targets(writer, batch.sources)
            yield Batch(model, given, batch.number, batch.is_sequence_first)
        else:
            yield batch
        show(done)


def first_examples(batches: list[Batch], wanted: int) -> list[Batch]:
    """The fewest batches from the start that hold so many examples."""
    for count, batch in enumerate(batches, 1):
        wanted -= max(len(batch.fingerprints()), 1)
        if wanted <= 0:
            return batches[:count]
    return batches


def examples_in(batches: list[Batch]) -> set[int]:
    return {example for batch in batches for example in batch.fingerprints()}


def keep_back(
    batches: list[_Value], fewest: int = FEWEST_TO_KEEP_BACK_FROM, one_in: int = 10, most: int = 16
) -> tuple[list[_Value], list[_Value]]:
    """Those to fit, and those to check on. With fewer than `fewest`, all are fitted."""
    count = min(max(len(batches) // one_in, 1), most) if len(batches) >= fewest else 0
    return batches[: len(batches) - count], batches[len(batches) - count :]
