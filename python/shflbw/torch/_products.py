"""The kinds of module that multiply by a weight, and how the engine sees each."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import torch
from torch import nn

# transformers' Conv1D passes for a Linear here, but for `is_transposed`.
Product: TypeAlias = nn.Linear | nn.Conv2d
Window: TypeAlias = tuple[int, int, int, int] | None

_PROJECTIONS = "shflbw_projections"


class Projection(nn.Linear):
    """A Linear for a bare parameter, such as MultiheadAttention's `in_proj_weight`.

    It shares its owner's parameters and is no child of it, so the state dict does not change.
    """

    def __init__(self, owner: nn.Module, weight_name: str, bias_name: str = "") -> None:
        nn.Module.__init__(self)
        self.names = {"weight": weight_name, "bias": bias_name}
        self.follow(owner)
        self.out_features, self.in_features = self.weight.shape

    def follow(self, owner: nn.Module) -> "Projection":
        """Takes the owner's present parameters and mode."""
        for own, name in self.names.items():
            if own not in vars(self):
                self._parameters[own] = owner._parameters.get(name)
        self.training = owner.training
        return self


def projections_of(owner: nn.Module) -> dict[str, Projection]:
    """By the names of their weights."""
    found: dict[str, Projection] = vars(owner).get(_PROJECTIONS, {})
    return {name: projection.follow(owner) for name, projection in found.items()}


def can_be_projected(owner: nn.Module, name: str) -> bool:
    """Whether it names a matrix that only its owner's own code can multiply by."""
    weight = owner._parameters.get(name)
    is_bare = not stock_class(owner) and not isinstance(owner, nn.Embedding | nn.RNNBase)
    has_values = weight is not None and not nn.parameter.is_lazy(weight) and not weight.is_meta
    return is_bare and has_values and weight is not None and weight.dim() == 2


def add_projection(owner: nn.Module, weight_name: str) -> Projection:
    if weight_name not in projections_of(owner):
        has_bias = is_stock_attention(owner) and weight_name == "in_proj_weight"
        projection = Projection(owner, weight_name, "in_proj_bias" if has_bias else "")
        if _PROJECTIONS not in vars(owner):
            owner.register_load_state_dict_post_hook(_load_projections)
        vars(owner).setdefault(_PROJECTIONS, {})[weight_name] = projection
    return projections_of(owner)[weight_name]


def remove_projection(owner: nn.Module, weight_name: str) -> None:
    del vars(owner)[_PROJECTIONS][weight_name]
    if not vars(owner)[_PROJECTIONS]:
        del vars(owner)[_PROJECTIONS]
        remove_hook(owner._load_state_dict_post_hooks, _load_projections)


def _load_projections(owner: nn.Module, keys: object) -> None:
    for projection in projections_of(owner).values():
        for hook in projection._load_state_dict_post_hooks.values():
            hook(projection, keys)


def remove_hook(hooks: dict[int, Any], hook: object) -> None:
    for key in [key for key, registered in hooks.items() if registered is hook]:
        del hooks[key]


def all_modules(model: nn.Module) -> Iterator[nn.Module]:
    """With the projections."""
    for module in model.modules():
        yield module
        yield from projections_of(module).values()


def is_stock_attention(module: nn.Module) -> bool:
    return type(module).forward is nn.MultiheadAttention.forward


def stock_class(module: nn.Module) -> type[nn.Module] | None:
    """Linear, Conv2d or Conv1D, if the module is one."""
    for kind in type(module).__mro__:
        is_conv1d = kind.__name__ == "Conv1D" and kind.__module__.startswith("transformers.")
        if is_conv1d or kind in (nn.Linear, nn.Conv2d):
            return kind
    return None


def is_transposed(module: nn.Module) -> bool:
    """Whether its weight is [inputs, outputs], as that of transformers' Conv1D is."""
    # PyTorch 2.3 cannot compile a test for a union.
    return not isinstance(module, (nn.Linear, nn.Conv2d))


def as_matrix(module: nn.Module, weight: torch.Tensor) -> torch.Tensor:
    """A view with the outputs along the first axis. Taken twice, it is as it was."""
    return weight.T if is_transposed(module) else weight


def obstacle_of(module: Product) -> str:
    """Why no kernel can take its place, or nothing."""
    kind = getattr(type(module), "original_class", type(module))
    stock = stock_class(module)
    for method in ("forward", "_conv_forward"):
        is_overridden = getattr(kind, method, None) is not getattr(stock, method, None)
        if is_overridden or method in vars(module):
            return f"this {kind.__name__} has a forward pass of its own"
    if module.weight.dtype not in (torch.float32, torch.float16, torch.bfloat16):
        return f"the kernels do not compute in {module.weight.dtype}"
    return convolution_obstacle(module) if isinstance(module, nn.Conv2d) else ""


def _pair(setting: Any) -> tuple[int, int]:
    """A setting that is changed after construction may be one number."""
    return (setting, setting) if isinstance(setting, int) else (setting[0], setting[-1])


def convolution_obstacle(module: nn.Conv2d) -> str:
    if module.groups != 1:
        return "no kernel takes a grouped convolution"
    if _pair(module.dilation) != (1, 1):
        return "no kernel takes a dilated convolution"
    if _pair(module.stride)[0] != _pair(module.stride)[1]:
        return "no kernel takes two different strides"
    return ""


def _padding_of(module: nn.Conv2d) -> list[int]:
    """Left, right, top and bottom. PyTorch reads `padding` again only for zeros."""
    if module.padding_mode != "zeros":
        return list(module._reversed_padding_repeated_twice)
    if isinstance(module.padding, str):
        height, width = (1, 1) if module.padding == "valid" else module.weight.shape[2:]
        return [(width - 1) // 2, width // 2, (height - 1) // 2, height // 2]
    above, beside = _pair(module.padding)
    return [beside, beside, above, above]


def _pads_in_kernel(module: nn.Conv2d) -> bool:
    return module.padding_mode == "zeros" and len(set(_padding_of(module))) == 1


def window_of(module: Product) -> Window:
    """The geometry that the engine is told, for inputs that have passed `pad_for_window`."""
    if not isinstance(module, nn.Conv2d):
        return None
    padding = _padding_of(module)[0] if _pads_in_kernel(module) else 0
    return module.weight.shape[2], module.weight.shape[3], _pair(module.stride)[0], padding


def pad_for_window(module: nn.Conv2d, images: torch.Tensor) -> torch.Tensor:
    """Applies any padding that the engine cannot: it has only zeros, the same on all sides."""
    if _pads_in_kernel(module):
        return images
    mode = "constant" if module.padding_mode == "zeros" else module.padding_mode
    return nn.functional.pad(images, _padding_of(module), mode)


def is_channels_last(images: torch.Tensor, filters: torch.Tensor) -> bool:
    """Whether PyTorch's convolution of the two would give its output in that memory format."""
    for tensor in (images, filters):
        batch, channel, row, column = tensor.stride()
        if channel == 1 and column <= row <= batch and not tensor.is_contiguous():
            return True
    return False
