"""Finds which layers run, in what order, and how."""

from collections import Counter
from dataclasses import dataclass

import torch
from torch import nn

from shflbw.torch._batches import Batch
from shflbw.torch._flow import Call, Tail, TailFinder
from shflbw.torch._layers import Layer
from shflbw.torch._products import Product

# One batch could be the short remainder of an epoch, and an expert may run on only a few.
_FEWEST_BATCHES = 3
_MOST_BATCHES = 16


@dataclass
class Usage:
    tail: Tail
    follows_sibling: bool
    """Whether it reads the same tensor as the layer before it, as keys do after queries."""
    positions_a_batch: int = 0
    positions_in_all: int = 0
    runs_twice: bool = False


def features_last(module: Product, tensor: torch.Tensor) -> torch.Tensor:
    return tensor.movedim(-3, -1) if isinstance(module, nn.Conv2d) else tensor


def _position_count(call: Call, batch: Batch) -> int:
    """All pixels, or the real tokens."""
    shape = features_last(call.module, call.output).shape[:-1]
    real = None if isinstance(call.module, nn.Conv2d) else batch.real_positions(shape)
    return shape.numel() if real is None else len(real)


def survey(model: nn.Module, layers: list[Layer], batches: list[Batch]) -> dict[Layer, Usage]:
    """In the order in which the layers first ran. It lacks those that did not."""
    usages: dict[Layer, Usage] = {}
    for number, batch in enumerate(batches[:_MOST_BATCHES]):
        if number >= _FEWEST_BATCHES and all(layer in usages or layer.obstacle for layer in layers):
            break
        finder = TailFinder(model, layers)
        with torch.no_grad(), finder.watching():
            batch.run()
        positions: Counter[Layer] = Counter()
        last_input = None
        for call, tail in finder.calls():
            usage = usages.setdefault(call.layer, Usage(tail, call.input is last_input))
            if usage.tail != tail:
                usage.tail = Tail()
            usage.runs_twice |= call.layer in positions
            count = _position_count(call, batch)
            positions[call.layer] += count
            usage.positions_in_all += count
            usage.positions_a_batch = max(usage.positions_a_batch, positions[call.layer])
            last_input = call.input
    return usages
