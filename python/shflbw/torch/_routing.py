"""Turns a parent's own use of a weight into a call of that weight's module.

timm's BEiT computes `F.linear(x, self.qkv.weight, bias)`, and nn.MultiheadAttention calls none of
its layers. While such a parent is routed, hooks and kernels see those products like any other.
"""

import contextlib
import functools
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from shflbw.torch._attention import attend, input_weights_of
from shflbw.torch._batches import Batch
from shflbw.torch._layers import Layer, find_layers
from shflbw.torch._masks import held_mask_of, tuning_of
from shflbw.torch._modules import Accelerated
from shflbw.torch._products import (
    add_projection,
    can_be_projected,
    is_stock_attention,
    projections_of,
    remove_hook,
    remove_projection,
    stock_class,
)
from shflbw.torch._tensors import tensors_in

_WATCHED_BATCHES = 3
# An older compiler cannot follow the projections, and gets the stock attention.
_COMPILES_PROJECTIONS = torch.__version__ >= "2.6"


def _linear_arguments(input: Any, weight: Any, bias: Any = None) -> tuple[Any, Any, Any]:
    return input, weight, bias


def _products_of(parent: nn.Module) -> dict[str, Any]:
    children = {name: child for name, child in parent.named_children() if stock_class(child)}
    return children | projections_of(parent)


class _Rerouting(TorchFunctionMode):
    def __init__(self, parent: nn.Module, names: list[str]) -> None:
        super().__init__()
        products = _products_of(parent)
        self._modules = {name: products[name] for name in names if name in products}
        self._names = {id(module.weight): name for name, module in self._modules.items()}
        self.routed: set[str] = set()

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function is nn.functional.linear:
            input, weight, bias = _linear_arguments(*args, **(kwargs or {}))
            module = self._modules.get(name := self._names.get(id(weight), ""))
            if isinstance(module, nn.Linear) and (module.bias is None or module.bias is bias):
                self.routed.add(name)
                # The module's own forward may have made this call, and its hooks must run once.
                output = module.forward(input) if isinstance(module, Accelerated) else module(input)
                return output if module.bias is bias else output + bias.to(output.dtype)
        return function(*args, **(kwargs or {}))


@dataclass
class _Route:
    """What a routed parent runs in place of `forward`."""

    parent: nn.Module
    forward: Callable[..., Any]
    own_forward: Callable[..., Any] | None
    names: list[str]
    is_on_trial: bool
    """Whether it ends after one call, unless that has needed it."""

    def run(self, *args: Any, **kwargs: Any) -> Any:
        is_traced = any(isinstance(value, torch.fx.Proxy) for value in (*args, *kwargs.values()))
        if is_traced or torch.onnx.is_in_onnx_export():
            return self.forward(*args, **kwargs)
        if torch.compiler.is_compiling() and not _COMPILES_PROJECTIONS:
            return self.forward(*args, **kwargs)
        if is_stock_attention(self.parent) and self.own_forward is None:
            return attend(self.parent, *args, **kwargs)  # type: ignore[arg-type]
        if torch.compiler.is_compiling():
            return self.forward(*args, **kwargs)
        with _Rerouting(self.parent, self.names) as rerouting:
            output = self.forward(*args, **kwargs)
        if self.is_on_trial:
            self.is_on_trial = False
            if not rerouting.routed:
                _unroute(self.parent)
        return output


def _route_of(parent: nn.Module) -> _Route | None:
    route = next(iter(getattr(vars(parent).get("forward"), "args", ())), None)
    return route if isinstance(route, _Route) else None


def _route(parent: nn.Module, names: list[str], is_on_trial: bool) -> None:
    if _route_of(parent) is None:
        route = _Route(parent, parent.forward, vars(parent).get("forward"), names, is_on_trial)
        # Libraries read the signature of `forward`.
        vars(parent)["forward"] = functools.update_wrapper(
            functools.partial(_Route.run, route), parent.forward
        )


def _unroute(parent: nn.Module) -> None:
    if (route := _route_of(parent)) is None:
        return
    if route.own_forward is None:
        vars(parent).pop("forward", None)
    else:
        vars(parent)["forward"] = route.own_forward


def _keep_off_fused_path(module: nn.Module, arguments: object) -> None:
    """nn.TransformerEncoderLayer calls its parts only if it finds a hook."""


def _route_attention(model: nn.Module, is_wanted: Callable[[nn.Module], bool]) -> None:
    for module in model.modules():
        if is_stock_attention(module) and is_wanted(module):
            _route(module, [], is_on_trial=False)
        elif isinstance(module, nn.TransformerEncoderLayer):
            remove_hook(module._forward_pre_hooks, _keep_off_fused_path)
            module.register_forward_pre_hook(_keep_off_fused_path)


def route_to_kernels(model: nn.Module) -> None:
    """Only a call can show whether a parent needs it, so each is routed for its first."""

    def with_kernels(parent: nn.Module) -> list[str]:
        products = _products_of(parent).items()
        return [name for name, one in products if isinstance(one, Accelerated) and one.is_linear]

    _route_attention(model, lambda attention: bool(with_kernels(attention)))
    for parent in model.modules():
        is_container = type(parent) in (nn.Sequential, nn.ModuleList, nn.ModuleDict)
        if not is_container and (names := with_kernels(parent)):
            _route(parent, names, is_on_trial=True)


def unroute(model: nn.Module) -> None:
    for module in model.modules():
        _unroute(module)
        remove_hook(module._forward_pre_hooks, _keep_off_fused_path)


def add_attention_projections(model: nn.Module) -> None:
    for module in model.modules():
        if is_stock_attention(module):
            for name in input_weights_of(module):  # type: ignore[arg-type]
                add_projection(module, name)


def drop_unused_projections(model: nn.Module) -> None:
    for owner in model.modules():
        for name, one in projections_of(owner).items():
            if not (held_mask_of(one) or tuning_of(one) or isinstance(one, Accelerated)):
                remove_projection(owner, name)


class _WeightUses(TorchFunctionMode):
    """Sees which functions take each weight, other than in a call of its own module."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.functions: dict[int, set[str]] = defaultdict(set)
        self._products = [module for module in model.modules() if stock_class(module)]
        self._depth = 0

    def run(self, batch: Batch) -> None:
        def step(change: int, *_: object) -> None:
            self._depth += change

        with contextlib.ExitStack() as hooks, torch.no_grad(), self:
            for module in self._products:
                hooks.enter_context(module.register_forward_pre_hook(functools.partial(step, 1)))
                hooks.enter_context(module.register_forward_hook(functools.partial(step, -1)))
            batch.run()

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **(kwargs or {}))
        if self._depth == 0 and next(tensors_in(result), None) is not None:
            for tensor in tensors_in((args, kwargs)):
                if isinstance(tensor, nn.Parameter) and tensor.dim() > 1:
                    self.functions[id(tensor)].add(getattr(function, "__name__", "a function"))
        return result


def _route_watched(model: nn.Module, functions: dict[int, set[str]]) -> None:
    def is_passed(weight: torch.Tensor) -> bool:
        return weight.dim() == 2 and "linear" in functions.get(id(weight), ())

    for parent in model.modules():
        for name, weight in parent.named_parameters(recurse=False):
            if can_be_projected(parent, name) and is_passed(weight):
                add_projection(parent, name)
        if names := [name for name, one in _products_of(parent).items() if is_passed(one.weight)]:
            _route(parent, names, is_on_trial=False)


@contextlib.contextmanager
def routed(model: nn.Module, batches: list[Batch]) -> Iterator[list[Layer]]:
    """The layers, for the length of a cut or a recovery. The batches show the parents to route."""
    uses = _WeightUses(model)
    try:
        for batch in batches[:_WATCHED_BATCHES]:
            uses.run(batch)
        add_attention_projections(model)
        _route_attention(model, lambda _: True)
        _route_watched(model, uses.functions)
        layers = find_layers(model)
        for layer in layers:
            layer.read_by = sorted(uses.functions.get(id(layer.weight), ()))
        yield layers
    finally:
        unroute(model)
        drop_unused_projections(model)
