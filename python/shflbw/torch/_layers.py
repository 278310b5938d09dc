"""A model's weights, and which of them the kernels can take."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn

from shflbw import InputError, _engine
from shflbw.torch._products import (
    Product,
    as_matrix,
    is_stock_attention,
    is_transposed,
    obstacle_of,
    projections_of,
    stock_class,
)

# A dense layer with fewer weights gains too little from int8 to risk a head's accuracy on it.
_FEWEST_TO_ROUND = 1 << 17


@dataclass(eq=False)
class Layer:
    """A weight, with the modules that multiply by it. A tied weight is one layer."""

    weight: nn.Parameter
    names: list[str] = field(default_factory=list)
    modules: list[Product] = field(default_factory=list)
    has_other_owner: bool = False
    """Whether it also belongs to another kind of module, such as an embedding."""
    obstacle: str = ""
    """Why the kernels cannot speed it up, or nothing."""
    read_by: list[str] = field(default_factory=list)
    """The functions that the model was seen to pass it to, outside its modules' calls."""

    @property
    def why_not_running(self) -> str:
        if not self.read_by:
            return "it did not run on the batches"
        return f"the model passes it to {' and '.join(self.read_by)}, and does not call the layer"

    @property
    def name(self) -> str:
        return self.names[0]

    @property
    def matrix(self) -> torch.Tensor:
        """A view of the weight with its outputs first, as masks and kernels see it."""
        return self.oriented(self.weight.detach())

    def oriented(self, tensor: torch.Tensor) -> torch.Tensor:
        """From the weight's orientation to the matrix's, or back."""
        return as_matrix(self.modules[0], tensor) if self.modules else tensor

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.matrix.shape)

    @property
    def is_worth_rounding(self) -> bool:
        """Whether it runs in int8 even if it is not pruned."""
        return not self.obstacle and self.weight.numel() >= _FEWEST_TO_ROUND

    def for_plan(self, pruned_by_default: bool = True) -> _engine.PrunableLayer:
        return _engine.PrunableLayer(self.name, self.names[1:], self.shape, pruned_by_default)


def unwrap(model: nn.Module) -> nn.Module:
    """The model inside what torch.compile returned, which has the user's names."""
    if not isinstance(model, nn.Module):
        raise InputError(f"the model must be a torch.nn.Module, not a {type(model).__name__}")
    return getattr(model, "_orig_mod", model)


def globs_of(globs: str | Iterable[str]) -> list[str]:
    listed = list(globs) if isinstance(globs, Iterable) and not isinstance(globs, str) else [globs]
    for glob in listed:
        if not isinstance(glob, str):
            raise InputError(f"layers are chosen by globs such as 'encoder.*', not by {glob!r}")
    return listed


def find_layers(model: nn.Module) -> list[Layer]:
    """Every parameter with two or more dimensions. Those of other modules have no `modules`."""
    layers: dict[int, Layer] = {}
    for prefix, module in model.named_modules(remove_duplicate=False):
        products: dict[str, Any] = {"weight": module} if stock_class(module) else {}
        products |= projections_of(module)
        for name, weight in module.named_parameters(prefix, recurse=False, remove_duplicate=False):
            if nn.parameter.is_lazy(weight) or weight.is_meta:
                raise InputError(f"'{name}' has no values yet; load or run the model first")
            if weight.dim() < 2:
                continue
            layer = layers.setdefault(id(weight), Layer(weight))
            if (product := products.get(name.rpartition(".")[2])) is not None:
                _add_use(layer, name, product)
            else:
                layer.names.append(name)
                layer.has_other_owner = True
    for module in model.modules():
        if isinstance(module, nn.MultiheadAttention) and not is_stock_attention(module):
            reason = f"{type(module).__name__} has a forward pass of its own"
            if layer_of_output := layers.get(id(module.out_proj.weight)):
                layer_of_output.obstacle = reason
    for layer in layers.values():
        if not layer.modules:
            layer.obstacle = "it is not the plain weight of a Linear or Conv2d"
    return list(layers.values())


def _add_use(layer: Layer, name: str, module: Product) -> None:
    layer.names.insert(len(layer.modules), name)
    if layer.modules and is_transposed(module) != is_transposed(layer.modules[0]):
        layer.has_other_owner = True
        layer.obstacle = "another layer uses it transposed"
    elif module not in layer.modules:
        layer.modules.append(module)
        layer.obstacle = layer.obstacle or obstacle_of(module)
