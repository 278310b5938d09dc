"""The user's calibration batches, held so that they can be run again and again."""

import inspect
import random
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import nn

from shflbw import InputError
from shflbw.torch._tensors import tensors_in

_MOST_BATCHES = 4096
_MOST_BYTES = 1 << 30


def _map_tensors(value: Any, change: Callable[[torch.Tensor], torch.Tensor]) -> Any:
    if isinstance(value, torch.Tensor):
        return change(value)
    if isinstance(value, Mapping):
        return {key: _map_tensors(item, change) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_map_tensors(item, change) for item in value)
    return value


def _token_masks(arguments: Mapping[Any, object]) -> Iterator[torch.Tensor]:
    """Each is true for the real tokens."""
    for name, value in arguments.items():
        if isinstance(value, Mapping):
            yield from _token_masks(value)
        elif isinstance(value, torch.Tensor) and str(name).endswith("attention_mask"):
            yield value.cpu() != 0
        elif isinstance(value, torch.Tensor) and str(name).endswith("key_padding_mask"):
            yield value.cpu() == 0


class Batch:
    def __init__(self, model: nn.Module, given: object, number: int, sequence_first: bool) -> None:
        self.number = number
        self._sequence_first = sequence_first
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
        self._token_masks = list(_token_masks(bound.arguments))
        self.has_unused_mask = bool(self._token_masks)

    def run(self) -> object:
        """The model's output. Anything random in the model is the same each time."""
        device = next(self._model.parameters()).device
        # Copies, since a model may change its input in place.
        arguments, keywords = _map_tensors(
            (self._arguments, self._keywords), lambda tensor: tensor.detach().to(device, copy=True)
        )
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.number)
            return self._model(*arguments, **keywords)

    def real_positions(self, shape: Sequence[int]) -> torch.Tensor | None:
        """Which of the tokens that are laid out as `shape` are not padding, if a mask tells.

        Where the masks of an encoder and a decoder both fit, it takes what is real in both.
        """
        fitting = []
        for mask in self._token_masks:
            if mask.dim() != 2:
                continue
            # A square mask fits both ways, so the model's own order of axes comes first.
            likely, other = (mask.T, mask) if self._sequence_first else (mask, mask.T)
            if tuple(shape) in (tuple(likely.shape), (mask.numel(),)):
                fitting.append(likely.flatten())
            elif tuple(shape) == tuple(other.shape):
                fitting.append(other.flatten())
        self.has_unused_mask &= not fitting
        return torch.stack(fitting).all(0).nonzero().flatten() if fitting else None


def hold_batches(model: nn.Module, batches: Iterable[Any], seed: int) -> tuple[list[Batch], bool]:
    """As many as the limits allow, and whether those were all.

    They are shuffled, since a layer uses only the first few, and data sets are often sorted.
    """
    if isinstance(batches, torch.Tensor | Mapping):
        batches = [batches]
    sequence_first = any(
        isinstance(module, nn.MultiheadAttention) and not module.batch_first
        for module in model.modules()
    )
    held: list[Batch] = []
    size = 0
    are_all = True
    for given in batches:
        if len(held) == _MOST_BATCHES or size >= _MOST_BYTES:
            are_all = False
            break
        if not isinstance(batches, Sequence):
            given = _map_tensors(given, torch.clone)  # A loader may use its memory again.
        held.append(Batch(model, given, len(held), sequence_first))
        size += sum(tensor.nbytes for tensor in tensors_in(given))
    if not held:
        raise InputError("there are no batches; give some, or None to cut by magnitude")
    random.Random(seed).shuffle(held)
    return held, are_all
