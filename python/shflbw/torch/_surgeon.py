"""Reads layers for the engine, and writes its results into the model."""

from collections import Counter
from typing import Any

import torch
from torch import nn

from shflbw import InputError, _engine
from shflbw.torch._layers import Layer
from shflbw.torch._masks import mask_of, set_mask
from shflbw.torch._products import Product
from shflbw.torch._tensors import adopt, lend


def _offset_of(layer: Layer) -> torch.Tensor | float:
    bias = layer.modules[0].bias
    return 0.0 if bias is None else bias.float()


class Surgeon:
    """Keeps a copy of all that it changes, so that a failed or stopped cut can be undone."""

    def __init__(self, model: nn.Module) -> None:
        self._owners = Counter(
            id(tensor) for module in model.modules() for tensor in module.parameters(recurse=False)
        )
        self._old_values: list[tuple[torch.Tensor, torch.Tensor]] = []
        self._old_masks: list[tuple[Product, _engine.Mask | None]] = []

    def _own_bias(self, layer: Layer) -> torch.Tensor | None:
        """A bias can take a change only if it serves this weight alone, and in all its uses."""
        bias = layer.modules[0].bias
        is_own = all(module.bias is bias for module in layer.modules)
        return bias if is_own and self._owners[id(bias)] == len(layer.modules) else None

    def read(self, layer: Layer, norm: nn.BatchNorm2d | None) -> tuple[Any, ...]:
        """The parts of the engine's LayerValues."""
        folded = None
        if norm is not None:
            assert norm.running_mean is not None and norm.running_var is not None
            scale = norm.weight.float() * (norm.running_var.float() + norm.eps).rsqrt()
            shift = norm.bias.float() + scale * (_offset_of(layer) - norm.running_mean.float())
            folded = lend(scale), lend(shift), norm.eps
        has_bias = self._own_bias(layer) is not None
        return lend(layer.matrix), has_bias, folded, mask_of(layer.modules[0])

    def write(
        self,
        layer: Layer,
        norm: nn.BatchNorm2d | None,
        mask: _engine.Mask,
        matrix: Any,
        bias_change: Any,
        norm_values: Any,
    ) -> None:
        """The last three are capsules as in the engine's LayerUpdate, or None."""
        if bias_change is not None and (bias := self._own_bias(layer)) is not None:
            self._write(bias, bias.cpu() + adopt(bias_change))
        if norm_values is not None and norm is not None:
            assert norm.running_mean is not None and norm.running_var is not None
            gains, shifts, means, variances = adopt(norm_values).to(norm.weight.device)
            self._write(norm.weight, gains)
            self._write(norm.bias, shifts)
            self._write(norm.running_mean, means + _offset_of(layer))
            self._write(norm.running_var, variances)
        values = layer.matrix if matrix is None else adopt(matrix).view(layer.shape)
        self._write(layer.matrix, values)
        for module in layer.modules:
            self._old_masks.append((module, mask_of(module)))
            set_mask(module, mask)

    def _write(self, tensor: torch.Tensor, values: torch.Tensor) -> None:
        if not values.to(tensor.dtype).isfinite().all():
            raise InputError(f"its new values do not fit {tensor.dtype}; call model.float() first")
        self._old_values.append((tensor, tensor.detach().to("cpu", copy=True)))
        tensor.detach().copy_(values.detach())

    def undo(self) -> None:
        for module, mask in reversed(self._old_masks):
            set_mask(module, mask)
        for tensor, values in reversed(self._old_values):
            tensor.detach().copy_(values)
