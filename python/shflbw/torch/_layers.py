"""A model's weights, and which of them the kernels can take."""

import dis
import inspect
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TypeAlias

import torch
from torch import nn

from shflbw import InputError, _engine

Product: TypeAlias = nn.Linear | nn.Conv2d
Window: TypeAlias = tuple[int, int, int, int] | None


@dataclass(eq=False)
class Layer:
    """A weight, with the Linear or Conv2d modules that own it. A tied weight is one layer."""

    weight: nn.Parameter
    names: list[str] = field(default_factory=list)
    modules: list[Product] = field(default_factory=list)
    has_other_owner: bool = False
    """Whether it also belongs to another kind of module, such as an embedding."""
    obstacle: str = ""
    """Why the kernels cannot speed it up, or nothing."""

    @property
    def name(self) -> str:
        return self.names[0]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.weight.shape)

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
        for name, weight in module.named_parameters(prefix, recurse=False, remove_duplicate=False):
            if nn.parameter.is_lazy(weight) or weight.is_meta:
                raise InputError(f"'{name}' has no values yet; load or run the model first")
            if weight.dim() < 2:
                continue
            layer = layers.setdefault(id(weight), Layer(weight))
            if isinstance(module, Product) and name.rpartition(".")[2] == "weight":
                layer.names.insert(len(layer.modules), name)
                if module not in layer.modules:
                    layer.modules.append(module)
                layer.obstacle = layer.obstacle or _obstacle(module)
            else:
                layer.names.append(name)
                layer.has_other_owner = True
    for parent in model.modules():
        for child in _children_only_read(parent):
            if id(child.weight) in layers:
                reason = f"{type(parent).__name__} reads the weight, and does not call the layer"
                layers[id(child.weight)].obstacle = reason
    for layer in layers.values():
        if not layer.modules:
            layer.obstacle = "it is not the plain weight of a Linear or Conv2d"
    return list(layers.values())


def _obstacle(module: Product) -> str:
    kind = getattr(type(module), "original_class", type(module))
    stock = nn.Linear if isinstance(module, nn.Linear) else nn.Conv2d
    for method in ("forward", "_conv_forward"):
        if getattr(kind, method, None) is not getattr(stock, method, None) or method in vars(
            module
        ):
            return f"this {kind.__name__} has a forward pass of its own"
    if module.weight.dtype not in (torch.float32, torch.float16, torch.bfloat16):
        return f"the kernels do not compute in {module.weight.dtype}"
    if isinstance(module, nn.Conv2d):
        if module.groups != 1:
            return "no kernel takes a grouped convolution"
        if set(module.dilation) != {1}:
            return "no kernel takes a dilated convolution"
        if len(set(module.stride)) != 1:
            return "no kernel takes two different strides"
    return ""


def _children_only_read(parent: nn.Module) -> Iterator[Product]:
    """Those of which the parent's methods use nothing but `self.child.weight` and `.bias`."""
    children = {
        name: child for name, child in parent.named_children() if isinstance(child, Product)
    }
    if not children:
        return
    uses: dict[str, set[object]] = defaultdict(set)
    for name, method in inspect.getmembers_static(type(parent), inspect.isfunction):
        if "init" in name or "reset" in name or (hasattr(nn.Module, name) and name != "forward"):
            continue
        for first, second in pairwise(dis.get_instructions(inspect.unwrap(method))):
            if first.opname in ("LOAD_ATTR", "LOAD_METHOD") and first.argval in children:
                uses[first.argval].add(second.argval if second.opname == "LOAD_ATTR" else None)
    for name, attributes in uses.items():
        if "weight" in attributes and attributes <= {"weight", "bias"}:
            yield children[name]


def _pads_in_kernel(module: nn.Conv2d) -> bool:
    return module.padding_mode == "zeros" and len(set(module._reversed_padding_repeated_twice)) == 1


def window_of(module: Product) -> Window:
    """The geometry that the engine is told, for inputs that have passed `pad_for_window`."""
    if isinstance(module, nn.Linear):
        return None
    padding = module._reversed_padding_repeated_twice[0] if _pads_in_kernel(module) else 0
    return module.weight.shape[2], module.weight.shape[3], module.stride[0], padding


def pad_for_window(module: nn.Conv2d, images: torch.Tensor) -> torch.Tensor:
    """Applies any padding that the engine cannot: it has only zeros, the same on all sides."""
    if _pads_in_kernel(module):
        return images
    mode = "constant" if module.padding_mode == "zeros" else module.padding_mode
    return nn.functional.pad(images, module._reversed_padding_repeated_twice, mode)


def is_channels_last(images: torch.Tensor, filters: torch.Tensor) -> bool:
    """Whether PyTorch's convolution of the two would give its output in that memory format."""
    for tensor in (images, filters):
        batch, channel, row, column = tensor.stride()
        if channel == 1 and column <= row <= batch and not tensor.is_contiguous():
            return True
    return False
