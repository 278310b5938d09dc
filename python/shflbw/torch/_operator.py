"""The sparse product as a PyTorch operator, which torch.compile and tracing can see."""

import ctypes
import secrets
import weakref
from typing import Any, NamedTuple

import torch
from torch.autograd import forward_ad

from shflbw import _engine
from shflbw.torch._products import Window
from shflbw.torch._tensors import adopt, lend, version_of

HOW_TO_UNDO = "call shflbw.torch.decelerate(model) first, and accelerate it again afterwards"


class Tuning(NamedTuple):
    """What examples have shown about a layer in int8."""

    balance: list[float]
    """A factor for each input channel, or none."""
    keeps_f32: bool


def balance_for(matrix: torch.Tensor, tuning: Tuning | None) -> list[float]:
    return tuning.balance if tuning else _engine.guess_balance(_engine.weight_sizes(lend(matrix)))


class _Stamp:
    """Tells at little cost whether a tensor is as it was."""

    def __init__(self, tensor: torch.Tensor) -> None:
        # While it lives, no other tensor can have its address.
        self._tensor = tensor = tensor.detach()
        self._address = tensor.data_ptr()
        self._version = None if tensor.is_inference() else version_of(tensor)
        # A change through `.data` raises no version, but an adapter's merge moves every value.
        row = tensor[0].flatten() if tensor.dim() > 1 and tensor[0].is_contiguous() else tensor
        is_plain = row.dim() == 1 and row.numel() and row.is_cpu
        offset = int(row.abs().argmax()) * row.stride(0) * row.element_size() if is_plain else 0
        word = ctypes.c_uint32 if tensor.element_size() >= 4 else ctypes.c_uint16
        self._sample = word.from_address(self._address + offset)
        self._sampled = self._sample.value

    def holds_for(self, tensor: torch.Tensor) -> bool:
        return (
            tensor.data_ptr() == self._address
            and (self._version is None or tensor._version == self._version)
            and self._sample.value == self._sampled
        )


class PackedWeight:
    """A layer's kernel, which is packed again whenever the weight or the bias has changed.

    Without a mask it is dense, and in int8. Its weights have their outputs along the first axis.
    """

    def __init__(
        self, mask: _engine.Mask | None, window: Window, in_int8: bool, tuning: Tuning | None = None
    ) -> None:
        self.mask = mask
        self.window = window
        self.in_int8 = in_int8
        self.tuning = tuning
        self.shape_only: torch.Tensor | None = None
        """Takes the weight's place in the operator, once the kernel has the only copy."""
        self._packed: tuple[_engine.Kernel, _Stamp | None, _Stamp | None] | None = None
        # An operator takes no Python object. A random key cannot mean another layer in a graph
        # that was saved by another process.
        key = secrets.randbits(63)
        self.key = torch.tensor(key, device="cpu")
        _packed_weights[key] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return PackedWeight, (self.mask, self.window, self.in_int8, self.tuning)

    def forget(self) -> None:
        self._packed = None

    def keep_only_kernel(self, weight: torch.Tensor, bias: torch.Tensor | None) -> None:
        self._packed = self.kernel(weight, bias), None, None
        self.shape_only = weight.detach().new_zeros(()).expand(weight.shape)

    def current(self, weight: Any, bias: Any) -> _engine.Kernel | None:
        """The kernel, if it was packed from just these."""
        if (packed := self._packed) is None:
            return None
        kernel, of_weight, of_bias = packed
        if of_weight is None:
            return kernel
        has_same_bias = of_bias is None if bias is None else of_bias and of_bias.holds_for(bias)
        return kernel if has_same_bias and of_weight.holds_for(weight) else None

    def kernel(self, weight: torch.Tensor, bias: torch.Tensor | None) -> _engine.Kernel:
        if (kernel := self.current(weight, bias)) is None:
            rounds = self.in_int8 and not (self.tuning and self.tuning.keeps_f32)
            balance = balance_for(weight, self.tuning) if rounds else None
            lent_bias = None if bias is None else lend(bias)
            kernel = _engine.Kernel(lend(weight), self.mask, lent_bias, self.window, balance)
            self._packed = kernel, _Stamp(weight), None if bias is None else _Stamp(bias)
        return kernel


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


def _product_with_autograd(*arguments: Any) -> torch.Tensor:
    """In the operator, so that it also holds in an exported graph."""
    tensors = [tensor for tensor in arguments[:3] if tensor is not None]
    if forward_ad._current_level >= 0:
        for tensor in tensors:
            if forward_ad.unpack_dual(tensor).tangent is not None:
                _refuse_gradient(tensor, [])
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        return _ProductWithoutGradient.apply(*arguments)
    with torch._C._AutoDispatchBelowAutograd():
        return _product_operator(*arguments)


_library.impl("product", _product_with_autograd, "Autograd")


def multiply(
    packed: PackedWeight,
    input: torch.Tensor,
    weight: torch.Tensor,
    bias: torch.Tensor | None,
    channels_first: bool = False,
) -> torch.Tensor:
    """Maps [..., K], or images [N, H, W, C] or [N, C, H, W], to a contiguous tensor alike."""
    stride, padding = packed.window[2:] if packed.window else (1, 0)
    return _product_operator(input, weight, bias, packed.key, stride, padding, channels_first)
