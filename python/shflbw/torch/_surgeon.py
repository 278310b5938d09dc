"""Cuts layers with the engine, and writes the results into the model."""

from collections import Counter

import torch
from torch import nn

from shflbw import InputError, _engine
from shflbw.torch._layers import Layer, Product
from shflbw.torch._masks import mask_of, set_mask
from shflbw.torch._tensors import adopt, lend


class Surgeon:
    """Keeps a copy of all that it changes, so that a failed or stopped cut can be undone."""

    def __init__(self, model: nn.Module) -> None:
        self._owners = Counter(
            id(tensor) for module in model.modules() for tensor in module.parameters(recurse=False)
        )
        self._old_values: list[tuple[torch.Tensor, torch.Tensor]] = []
        self._old_masks: list[tuple[Product, _engine.Mask | None]] = []

    def cut_by_magnitude(self, layer: Layer, cut: _engine.PlannedLayer) -> _engine.Mask:
        mask = _engine.cut_by_magnitude(lend(layer.weight), cut, mask_of(layer.modules[0]))
        self._write(layer.weight, layer.weight)
        return self._impose(layer, mask)

    def reconstruct(
        self,
        layer: Layer,
        cut: _engine.PlannedLayer,
        statistics: _engine.Statistics,
        norm: nn.BatchNorm2d | None,
    ) -> _engine.Mask:
        bias = layer.modules[0].bias
        previous = mask_of(layer.modules[0])
        if norm is None:
            # A bias can take the change only if it serves this weight alone, and in all its uses.
            is_own = all(module.bias is bias for module in layer.modules)
            if not is_own or self._owners[id(bias)] != len(layer.modules):
                bias = None
            mask, weight, bias_change = _engine.fit(
                lend(layer.weight), statistics, cut, previous, bias is not None
            )
            if bias is not None:
                self._write(bias, bias.cpu() + adopt(bias_change))
        else:
            assert norm.running_mean is not None and norm.running_var is not None
            offset = 0 if bias is None else bias.float()
            scale = norm.weight.float() * (norm.running_var.float() + norm.eps).rsqrt()
            shift = norm.bias.float() + scale * (offset - norm.running_mean.float())
            mask, (weight, gains, shifts, means, variances) = _engine.fit_with_norm(
                lend(layer.weight), statistics, cut, previous, lend(scale), lend(shift), norm.eps
            )
            self._write(norm.weight, adopt(gains))
            self._write(norm.bias, adopt(shifts))
            self._write(norm.running_mean, adopt(means).to(scale.device) + offset)
            self._write(norm.running_var, adopt(variances))
        self._write(layer.weight, adopt(weight).view(layer.shape))
        return self._impose(layer, mask)

    def _write(self, tensor: torch.Tensor, values: torch.Tensor) -> None:
        if not values.to(tensor.dtype).isfinite().all():
            raise InputError(f"its new values do not fit {tensor.dtype}; call model.float() first")
        self._old_values.append((tensor, tensor.detach().to("cpu", copy=True)))
        tensor.detach().copy_(values.detach())

    def _impose(self, layer: Layer, mask: _engine.Mask) -> _engine.Mask:
        for module in layer.modules:
            self._old_masks.append((module, mask_of(module)))
            set_mask(module, mask)
        return mask

    def undo(self) -> None:
        for module, mask in reversed(self._old_masks):
            set_mask(module, mask)
        for tensor, values in reversed(self._old_values):
            tensor.detach().copy_(values)
