"""Finds the layers that stay dense by default for what they do: stems, heads, routers, adapters."""

import re
from collections.abc import Iterable
from typing import Any

import torch
from torch import nn
from torch.utils.weak import WeakIdKeyDictionary

from shflbw.torch._batches import Batch
from shflbw.torch._flow import Call, Watch
from shflbw.torch._layers import Layer
from shflbw.torch._survey import Usage
from shflbw.torch._tensors import tensors_in

_CHOICES = {"topk", "argmax", "argsort", "sort", "max"}
_MOST_EXPERTS = 512
_HIGHEST_ADAPTER_RANK = 256


class _Readers(Watch):
    """Follows each layer's output to the next product with a weight."""

    def __init__(self, layers: Iterable[Layer]) -> None:
        super().__init__(layers)
        self.ran: set[Layer] = set()
        self.read: set[Layer] = set()
        self.choosers: set[Layer] = set()
        # For each tensor, the layers that it comes from and that nothing has read yet.
        self._sources = WeakIdKeyDictionary()

    def after_layer(self, call: Call) -> None:
        self.ran.add(call.layer)
        self._sources[call.output] = {call.layer}

    def around_function(self, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        used = list(tensors_in((args, kwargs)))
        sources: set[Layer] = set().union(*(self._sources.get(tensor, ()) for tensor in used))
        name = getattr(function, "__name__", "")
        result = function(*args, **kwargs)
        if name in _CHOICES and any(not t.is_floating_point() for t in tensors_in(result)):
            self.choosers |= {layer for layer in sources if _scores_experts(layer, used[0])}
        if any(isinstance(t, nn.Parameter) and t.squeeze().dim() > 1 for t in used):
            self.read |= sources
        elif sources := sources - self.read:
            written = args[0] if name == "__setitem__" else result
            for tensor in tensors_in(written):
                self._sources[tensor] = sources
                # A change in place to a view is one to its base.
                if tensor._base is not None and any(tensor is given for given in used):
                    self._sources[tensor._base] = sources | self._sources.get(tensor._base, set())
        return result


def _scores_experts(layer: Layer, scores: torch.Tensor) -> bool:
    return _is_narrow(layer) and scores.shape[-1:] == layer.shape[:1]


def _is_narrow(layer: Layer) -> bool:
    return len(layer.shape) == 2 and layer.shape[0] <= min(_MOST_EXPERTS, layer.shape[1] // 2)


def _repeats(layer: Layer, others: Iterable[Layer]) -> bool:
    """Whether it is a part of one of several like blocks, as "blocks.11.fc2" is of "blocks.0"."""

    def role(name: str) -> str:
        return re.sub(r"\d+(?=\..+\.weight$)", "#", name)

    return any(
        other is not layer and other.shape == layer.shape and role(other.name) == role(layer.name)
        for other in others
    )


def dense_roles(
    running: list[Layer], usages: dict[Layer, Usage], batch: Batch | None
) -> dict[Layer, str]:
    """The reason for each. `running` is in the order in which the layers run."""
    readers = _Readers(running)
    if batch is not None:
        with torch.no_grad(), readers.watching():
            batch.run()
    reasons = {}
    for layer in running:
        is_named_router = re.search(r"(^|\.)(router(\.\w+)?|gate)\.weight$", layer.name)
        if layer in readers.choosers or (is_named_router and _is_narrow(layer)):
            reasons[layer] = "it is a router"
        elif (
            re.search("lora_|adapter", layer.name) and min(layer.shape[:2]) <= _HIGHEST_ADAPTER_RANK
        ):
            reasons[layer] = "it is a factor of an adapter"
    if len(running) < 2:
        return reasons
    first = running[0]
    if isinstance(first.modules[0], nn.Conv2d) and not _repeats(first, running):
        reasons[first] = "it is the stem"
    ends = readers.ran - readers.read if readers.read else set()
    body = [layer for layer in running if layer not in ends]
    # A branch of the last residual block also ends the model, but it is no head.
    heads = [layer for layer in ends if not usages[layer].tail.adds_residual] + running[-1:]
    for layer in heads:
        if not _repeats(layer, body):
            reasons[layer] = "it is the head"
    return reasons
