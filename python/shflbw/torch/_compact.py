"""A masked weight as its kept values alone, which train on the sparse CPU kernels."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

from shflbw import _engine
from shflbw.torch._layers import Layer
from shflbw.torch._masks import mask_of
from shflbw.torch._products import Product, is_channels_last, pad_for_window, window_of
from shflbw.torch._tensors import adopt, lend


class _SparseProduct(torch.autograd.Function):
    """Of an input with its features last. `values` is there for its gradient: the kernel has it."""

    @staticmethod
    def forward(
        ctx: Any,
        kernel: _engine.TrainingKernel,
        input: torch.Tensor,
        values: torch.Tensor,
        bias: torch.Tensor | None,
    ) -> torch.Tensor:
        ctx.kernel = kernel
        ctx.save_for_backward(input)
        return adopt(kernel.forward(lend(input), None if bias is None else lend(bias)))

    @staticmethod
    def backward(ctx: Any, *grads: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        _, needs_input, _, needs_bias = ctx.needs_input_grad
        grad = grads[0].contiguous()
        of_input, of_values = ctx.kernel.backward(lend(*ctx.saved_tensors), lend(grad), needs_input)
        of_bias = grad.view(-1, grad.shape[-1]).sum(0) if needs_bias else None
        return None, adopt(of_input) if needs_input else None, adopt(of_values), of_bias


def pays_to_compact(layer: Layer) -> bool:
    if layer.obstacle or layer.has_other_owner or not layer.weight.is_cpu:
        return False
    mask = mask_of(layer.modules[0])
    has_one_window = len(set(map(window_of, layer.modules))) == 1
    return mask is not None and has_one_window and _engine.pays_to_train_sparse(mask)


class CompactWeight:
    def __init__(self, layer: Layer) -> None:
        self.layer = layer
        mask, window = mask_of(layer.modules[0]), window_of(layer.modules[0])
        assert mask is not None
        # A strided 1 x 1 filter trains on a copy of the few pixels that it reads.
        self._pixel_step = 1
        if window is not None and (window[0], window[1], window[3]) == (1, 1, 0):
            self._pixel_step, window = window[2], (1, 1, 1, 0)
        self._kernel = _engine.pack_for_training(lend(layer.matrix), mask, window)
        self.values = adopt(self._kernel.values()).requires_grad_()
        """f32, in the kernel's own memory and order."""

    def kept_of(self, whole: torch.Tensor) -> torch.Tensor:
        return adopt(self._kernel.kept_of(lend(whole)))

    def whole_of(self, kept: torch.Tensor) -> torch.Tensor:
        return adopt(self._kernel.whole_of(lend(kept)))

    def write_back(self) -> None:
        self.layer.matrix.copy_(self.whole_of(self.values))

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """The layer's modules then multiply by `values`, and not by their weight."""
        try:
            for module in self.layer.modules:
                vars(module)["forward"] = functools.partial(self._forward, module)
            yield
        finally:
            for module in self.layer.modules:
                vars(module).pop("forward", None)

    def _forward(self, module: Product, input: torch.Tensor) -> torch.Tensor:
        if not isinstance(module, nn.Conv2d):
            return self._multiply(input, module.bias)
        if input.dim() == 3:
            return self._forward(module, input[None])[0]
        step = self._pixel_step
        images = pad_for_window(module, input)[:, :, ::step, ::step]
        output = self._multiply(images.permute(0, 2, 3, 1), module.bias).permute(0, 3, 1, 2)
        # The output has the memory format that PyTorch's would, since `.view` depends on it.
        return output if is_channels_last(input, module.weight) else output.contiguous()

    def _multiply(self, input: torch.Tensor, bias: torch.Tensor | None) -> torch.Tensor:
        output = _SparseProduct.apply(self._kernel, input.contiguous(), self.values, bias)
        return output.to(input.dtype)
