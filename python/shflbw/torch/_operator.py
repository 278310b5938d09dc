"""The sparse product as a PyTorch operator, which torch.compile and tracing can see."""

import secrets
import weakref
from typing import Any, NamedTuple

import torch

from shflbw import _engine
from shflbw.torch._layers import Window
from shflbw.torch._tensors import adopt, lend, version_of

HOW_TO_UNDO = "call shflbw.torch.decelerate(model) first, and accelerate it again afterwards"


class Tuning(NamedTuple):
    """What examples have shown about a layer in int8."""

    balance: list[float]
    """A factor for each input channel, or none."""
    keeps_f32: bool


class PackedWeight:
    """A layer's kernel, which is packed again whenever the weight or the bias has changed."""

    def __init__(
        self, mask: _engine.Mask, window: Window, in_int8: bool, tuning: Tuning | None = None
    ) -> None:
        self.mask = mask
        self.window = window
        self.in_int8 = in_int8
        self.tuning = tuning
        self._packed: tuple[object, _engine.Kernel, object] | None = None
        # An operator takes no Python object. A random key cannot mean another layer in a graph
        # that was saved by another process.
        key = secrets.randbits(63)
        self.key = torch.tensor(key, device="cpu")
        _packed_weights[key] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return PackedWeight, (self.mask, self.window, self.in_int8, self.tuning)

    def forget(self) -> None:
        self._packed = None

    def kernel(self, weight: torch.Tensor, bias: torch.Tensor | None) -> _engine.Kernel:
        stamp = (
            (weight.data_ptr(), version_of(weight)),
            None if bias is None else (bias.data_ptr(), version_of(bias)),
        )
        packed = self._packed
        if packed is None or packed[0] != stamp:
            lent_bias = None if bias is None else lend(bias)
            balance = self._balance(weight)
            kernel = _engine.Kernel(lend(weight), self.mask, lent_bias, self.window, balance)
            # While these live, no other tensor can have their addresses.
            sources = (weight.detach(), None if bias is None else bias.detach())
            packed = self._packed = (stamp, kernel, sources)
        return packed[1]

    def _balance(self, weight: torch.Tensor) -> list[float] | None:
        """None for a kernel in f32."""
        if not self.in_int8 or (self.tuning and self.tuning.keeps_f32):
            return None
        if self.tuning:
            return self.tuning.balance
        return _engine.guess_balance(_engine.weight_sizes(lend(weight)))


_packed_weights: weakref.WeakValueDictionary[int, PackedWeight] = weakref.WeakValueDictionary()


def _empty_product(
    input: torch.Tensor,
    weight: torch.Tensor,
    bias: torch.Tensor | None,
    key: torch.Tensor,
    stride: int,
    padding: int,
    channels_first: bool,
) -> torch.Tensor:
    rows = weight.shape[0]
    if weight.dim() == 2:
        return input.new_empty((*input.shape[:-1], rows))
    extents = input.shape[2:] if channels_first else input.shape[1:3]
    height, width = (
        (extent + 2 * padding - taps) // stride + 1
        for extent, taps in zip(extents, weight.shape[2:], strict=True)
    )
    image = (rows, height, width) if channels_first else (height, width, rows)
    return input.new_empty((input.shape[0], *image))


def _product(
    input: torch.Tensor,
    weight: torch.Tensor,
    bias: torch.Tensor | None,
    key: torch.Tensor,
    stride: int,
    padding: int,
    channels_first: bool,
) -> torch.Tensor:
    if input.numel() == 0:
        return _empty_product(input, weight, bias, key, stride, padding, channels_first)
    packed = _packed_weights.get(int(key))
    if packed is None:
        raise RuntimeError(
            "this graph holds an accelerated layer of a model that no longer exists; "
            "store the model with shflbw.torch.save instead"
        )
    kernel = packed.kernel(weight, bias)
    output = adopt(kernel.apply(lend(input), channels_first, torch.get_num_threads()))
    return output if input.dtype == torch.float32 else output.to(input.dtype)


def _refuse_gradient(gradient: torch.Tensor, shape: list[int]) -> torch.Tensor:
    raise RuntimeError(f"an accelerated layer has no gradients; to train, {HOW_TO_UNDO}")


_library = torch.library.Library("shflbw", "DEF")
_library.define(
    "product(Tensor input, Tensor weight, Tensor? bias, Tensor key, int stride, int padding, "
    "bool channels_first) -> Tensor"
)
_library.impl("product", _product, "CPU")
_library.impl("product", _empty_product, "Meta")
# An operator too, so that compiling a backward pass does not fail: only running one does.
_library.define("refuse_gradient(Tensor gradient, SymInt[] shape) -> Tensor")
_library.impl("refuse_gradient", _refuse_gradient, "CPU")
_library.impl("refuse_gradient", lambda gradient, shape: gradient.new_empty(shape), "Meta")
_product_operator = torch.ops.shflbw.product.default


class _ProductWithoutGradient(torch.autograd.Function):
    """A forward pass works without torch.no_grad(), but a backward pass cannot go unnoticed."""

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> torch.Tensor:
        ctx.shapes = [None if tensor is None else tensor.shape for tensor in arguments[:3]]
        return _product_operator(*arguments)

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        refusals = [
            None if shape is None else torch.ops.shflbw.refuse_gradient(gradient, shape)
            for shape in ctx.shapes
        ]
        return (*refusals, None, None, None, None)


def multiply(
    packed: PackedWeight,
    input: torch.Tensor,
    weight: torch.Tensor,
    bias: torch.Tensor | None,
    channels_first: bool = False,
) -> torch.Tensor:
    """Maps [..., K], or images [N, H, W, C] or [N, C, H, W], to a contiguous tensor alike."""
    stride, padding = packed.window[2:] if packed.window else (1, 0)
    arguments = (input, weight, bias, packed.key, stride, padding, channels_first)
    if torch.is_grad_enabled() and (
        input.requires_grad or weight.requires_grad or (bias is not None and bias.requires_grad)
    ):
        return _ProductWithoutGradient.apply(*arguments)
    return _product_operator(*arguments)
