"""The modules that run on the sparse kernels.

A layer becomes one by changing its class, so it keeps its parameters, hooks and ties, and every
reference to it stays good.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import nn

from shflbw import _engine
from shflbw.torch._layers import Product, is_channels_last, pad_for_window, window_of
from shflbw.torch._operator import HOW_TO_UNDO, PackedWeight, Tuning, multiply


class Accelerated(nn.Module):
    original_class: ClassVar[type[Product]]
    weight: torch.Tensor
    bias: torch.Tensor | None
    packed: PackedWeight

    def extra_repr(self) -> str:
        weights = "int8" if self.packed.in_int8 else "f32"
        return f"{super().extra_repr()}, sparsity={self.packed.mask.sparsity:.2f}, {weights=}"

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return _blank_module, (self.original_class,), self.__dict__

    def _apply(self, fn: Callable[[torch.Tensor], torch.Tensor], recurse: bool = True) -> Any:
        _require_cpu(fn(torch.empty(0, device="cpu")))
        return super()._apply(fn, recurse)


def _require_cpu(tensor: torch.Tensor) -> None:
    if not tensor.is_cpu:
        raise RuntimeError(
            f"an accelerated layer runs only on the CPU; to use {tensor.device}, {HOW_TO_UNDO}"
        )


def _check_input(input: torch.Tensor, axis: int, extent: int) -> None:
    _require_cpu(input)
    if not input.is_floating_point() or input.dim() < -axis or input.shape[axis] != extent:
        raise RuntimeError(
            f"this layer takes floating-point values with {extent} along axis {axis}, "
            f"not {input.dtype} {list(input.shape)}"
        )


class _AcceleratedLinear(Accelerated):
    def forward(self, input: torch.Tensor) -> torch.Tensor:
        if input.is_nested:
            return self._forward_nested(input)
        weight = self.weight
        _check_input(input, -1, weight.shape[1])
        return multiply(self.packed, input, weight, self.bias)

    def _forward_nested(self, input: torch.Tensor) -> torch.Tensor:
        """nn.TransformerEncoder turns a padded batch into such a tensor."""
        if input.layout != torch.strided:
            return torch.nested.nested_tensor_from_jagged(
                self.forward(input.values()),
                input.offsets(),  # type: ignore[attr-defined]
            )
        sequences = input.unbind()
        outputs = self.forward(torch.cat(sequences)).split([len(part) for part in sequences])
        return torch.nested.as_nested_tensor(list(outputs))


class _AcceleratedConv2d(Accelerated):
    def forward(self, input: torch.Tensor) -> torch.Tensor:
        assert isinstance(self, nn.Conv2d)
        if input.dim() == 3:
            return self.forward(input.unsqueeze(0)).squeeze(0)
        weight = self.weight
        _check_input(input, -3, weight.shape[1])
        images = pad_for_window(self, input)
        # The output has the memory format that PyTorch's would, since `.view` depends on it.
        if is_channels_last(images, weight):
            output = multiply(self.packed, images.permute(0, 2, 3, 1), weight, self.bias)
            return output.permute(0, 3, 1, 2)
        return multiply(self.packed, images, weight, self.bias, channels_first=True)


_accelerated_classes: dict[type[Product], type[Accelerated]] = {}


def _accelerated_class(original: type[Product]) -> type[Accelerated]:
    forward = _AcceleratedLinear if issubclass(original, nn.Linear) else _AcceleratedConv2d
    members = {"original_class": original, "__module__": __name__}
    if original not in _accelerated_classes:
        name = f"Sparse{original.__name__}"
        _accelerated_classes[original] = type(name, (forward, original), members)
    return _accelerated_classes[original]


def _blank_module(original: type[Product]) -> Accelerated:
    """For copying and pickling, which cannot find such a class by its name."""
    return object.__new__(_accelerated_class(original))


def use_kernel(module: Product, mask: _engine.Mask, in_int8: bool, tuning: Tuning | None) -> str:
    """Packs the weight, and returns the kernel's description."""
    packed = PackedWeight(mask, window_of(module), in_int8, tuning)
    description = packed.kernel(module.weight, module.bias).description
    use_pytorch(module)
    vars(module)["packed"] = packed
    module.__class__ = _accelerated_class(type(module))  # type: ignore[assignment]
    return description


def use_pytorch(module: nn.Module) -> None:
    if isinstance(module, Accelerated):
        del module.packed
        module.__class__ = module.original_class  # type: ignore[assignment]
