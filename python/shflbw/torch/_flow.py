"""Follows a layer's output through a forward pass, to the sum that reconstruction restores.

That sum includes a batch norm after the layer and a residual that it is added to, so that a layer
also makes up for the errors that the residual carries.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from shflbw.torch._layers import Layer
from shflbw.torch._products import Product
from shflbw.torch._tensors import tensors_in, version_of

_ADDITIONS = {"add", "add_", "__add__", "__radd__", "__iadd__"}


@dataclass(frozen=True)
class Tail:
    """What lies between a layer and its sum."""

    norm: nn.BatchNorm2d | None = None
    adds_residual: bool = False


@dataclass(eq=False)
class Call:
    """One use of a layer."""

    layer: Layer
    module: Product
    input: torch.Tensor
    output: torch.Tensor
    """After the batch norm, once that has run."""


def _summands(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Any, ...]:
    """The two tensors of one shape that a function adds, or nothing."""
    if getattr(function, "__name__", "") not in _ADDITIONS or kwargs or len(args) != 2:
        return ()
    are_tensors = all(isinstance(summand, torch.Tensor) for summand in args)
    return args if are_tensors and args[0].shape == args[1].shape and args[0] is not args[1] else ()


class Watch(TorchFunctionMode):
    """Sees the calls of some layers, and the PyTorch functions that the model calls."""

    def __init__(self, layers: Iterable[Layer]) -> None:
        super().__init__()
        self._layer_of = {module: layer for layer in layers for module in layer.modules}
        self._is_in_hook = False

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        with contextlib.ExitStack() as hooks:
            for module in self._layer_of:
                # First, so that the user's own hooks count as what follows the layer.
                hooks.enter_context(
                    module.register_forward_hook(self._hook, prepend=True, with_kwargs=True)
                )
            with self:
                yield

    def _hook(self, module: Any, args: Any, kwargs: Any, output: torch.Tensor) -> torch.Tensor:
        call = Call(self._layer_of[module], module, next(tensors_in((args, kwargs))), output)
        self._is_in_hook = True
        try:
            self.after_layer(call)
        finally:
            self._is_in_hook = False
        return call.output

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if self._is_in_hook:
            return function(*args, **(kwargs or {}))
        return self.around_function(function, args, kwargs or {})

    def after_layer(self, call: Call) -> None:
        raise NotImplementedError

    def around_function(self, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        raise NotImplementedError


@dataclass(eq=False)
class _Value:
    """A tensor, and the Tail that each of its uses would make."""

    tensor: torch.Tensor
    uses: list[Tail] = field(default_factory=list)
    normalised: "_Value | None" = None

    def only_use(self) -> Tail:
        return self.uses[0] if len(self.uses) == 1 else Tail()


class TailFinder(Watch):
    """Lists the calls of one forward pass with their tails."""

    def __init__(self, model: nn.Module, layers: Iterable[Layer]) -> None:
        super().__init__(layers)
        self._norms = {
            id(norm.running_mean): norm
            for norm in model.modules()
            if isinstance(norm, nn.modules.batchnorm._BatchNorm)
            and norm.affine
            and norm.running_mean is not None
        }
        self._norm_uses: list[object] = []
        self._values: dict[int, _Value] = {}
        self._calls: list[tuple[Call, _Value]] = []

    def after_layer(self, call: Call) -> None:
        self._calls.append((call, self._follow(call.output)))

    def _follow(self, tensor: torch.Tensor) -> _Value:
        value = self._values[id(tensor)] = _Value(tensor)
        return value

    def around_function(self, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        used = [self._values[id(t)] for t in tensors_in((args, kwargs)) if id(t) in self._values]
        versions = [version_of(value.tensor) for value in used]
        use = Tail(adds_residual=bool(_summands(function, args, kwargs)))
        if function is nn.functional.batch_norm and len(args) > 1:
            use = Tail(self._norms.get(id(args[1])))  # type: ignore[arg-type]
            self._norm_uses.append(use.norm)
        result = function(*args, **kwargs)
        gives_tensor = next(tensors_in(result), None) is not None
        for value, version in zip(used, versions, strict=True):
            if version_of(value.tensor) != version:
                value.uses.append(use)
                self._values.pop(id(value.tensor), None)  # It is another value now.
            # Dropout hands its input on, and asking for a shape uses no value.
            elif gives_tensor and result is not value.tensor:
                value.uses.append(use)
                value.normalised = self._follow(result) if use.norm else None
        return result

    def calls(self) -> Iterator[tuple[Call, Tail]]:
        for call, value in self._calls:
            tail = value.only_use()
            if tail.norm is not None and value.normalised is not None:
                # Batch norm takes the second axis, and a Linear gives the last.
                fits = call.output.dim() == (4 if isinstance(call.module, nn.Conv2d) else 2)
                is_own = fits and self._norm_uses.count(tail.norm) == 1
                adds = value.normalised.only_use().adds_residual
                tail = Tail(tail.norm, adds) if is_own else Tail()
            yield call, tail


class SumTap(Watch):
    """Calls `at_sum(call, residual)` where each layer's tail ends, before any addition is done."""

    def __init__(
        self,
        tails: Mapping[Layer, Tail],
        at_sum: Callable[[Call, torch.Tensor | None], None],
        anchor: torch.Tensor | None = None,
    ) -> None:
        """`anchor` is a zero that is added to each output, so that gradients pass through them."""
        super().__init__(tails)
        self._tails = tails
        self._at_sum = at_sum
        self._anchor = anchor
        self._before_norm: dict[int, Call] = {}
        self._before_addition: dict[int, Call] = {}

    def after_layer(self, call: Call) -> None:
        if self._anchor is not None:
            call.output = call.output + self._anchor
        if self._tails[call.layer].norm is None:
            self._after_norm(call)
        else:
            self._before_norm[id(call.output)] = call

    def _after_norm(self, call: Call) -> None:
        if self._tails[call.layer].adds_residual:
            self._before_addition[id(call.output)] = call
        else:
            self._at_sum(call, None)

    def around_function(self, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if self._before_addition and (summands := _summands(function, args, kwargs)):
            for own, residual in (summands, summands[::-1]):
                if call := self._before_addition.pop(id(own), None):
                    self._at_sum(call, residual)
        result = function(*args, **kwargs)
        is_norm = function is nn.functional.batch_norm
        if is_norm and (call := self._before_norm.pop(id(args[0]), None)):
            call.output = result
            self._after_norm(call)
        return result
