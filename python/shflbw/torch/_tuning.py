"""Tunes pruned and large layers for int8 on examples; see core/sparse/balance.h."""

from typing import Any

import torch
from torch import nn

from shflbw import _engine
from shflbw.torch._batches import Batch
from shflbw.torch._layers import Layer
from shflbw.torch._masks import held_mask_of, set_tuning
from shflbw.torch._operator import Tuning
from shflbw.torch._products import Product, pad_for_window, window_of
from shflbw.torch._tensors import adopt, lend, tensors_in

_BATCHES = 8


class _InputWatcher:
    def __init__(self, layer: Layer) -> None:
        self.layer = layer
        self.ranges = _engine.ChannelRanges()
        self.sample: torch.Tensor | None = None

    def see(self, module: Product, input: torch.Tensor, batch: Batch) -> None:
        if input.is_nested:
            input = torch.cat(input.unbind())
        if isinstance(module, nn.Conv2d):
            input = pad_for_window(module, input.reshape(-1, *input.shape[-3:])).movedim(1, -1)
        elif (real := batch.real_positions(input.shape[:-1])) is not None:
            input = input.flatten(0, -2)[real.to(input.device)]
        self.ranges.add(lend(input))
        if self.sample is None and input.numel() and module is self.layer.modules[0]:
            self.sample = adopt(_engine.sample_of(lend(input), window_of(module)))

    def tuning(self) -> Tuning | None:
        if self.sample is None or not self.ranges.is_usable:
            return None
        weight, window = self.layer.matrix, window_of(self.layer.modules[0])
        balance = _engine.choose_balance(self.ranges.peaks(), _engine.weight_sizes(lend(weight)))
        error = _engine.int8_error(lend(weight), window, balance, lend(self.sample))
        return Tuning(balance, error > _engine.MOST_INT8_ERROR)


def tune_for_int8(layers: list[Layer], batches: list[Batch]) -> None:
    """Keeps the result with each layer's modules. The layers must not be accelerated."""
    watchers = {
        module: watcher
        for watcher in (_InputWatcher(layer) for layer in layers if not layer.obstacle)
        for module in watcher.layer.modules
        if held_mask_of(module) or watcher.layer.is_worth_rounding
    }

    def watch(module: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> None:
        watchers[module].see(module, next(tensors_in((arguments, keywords))), batch)

    hooks = [module.register_forward_pre_hook(watch, with_kwargs=True) for module in watchers]
    try:
        with torch.no_grad():
            for batch in batches[:_BATCHES] if watchers else ():
                batch.run()
    finally:
        for hook in hooks:
            hook.remove()
    for watcher in set(watchers.values()):
        tuning = watcher.tuning()
        for module in watcher.layer.modules:
            set_tuning(module, tuning)
