"""The modules that run on the kernels.

A layer becomes one by changing its class, so it keeps its parameters, hooks and ties, and every
reference to it stays good.
"""

import contextlib
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import nn
from torch.autograd import forward_ad
from torch.compiler import is_compiling
from torch.overrides import has_torch_function_unary

from shflbw import InputError, _engine
from shflbw.torch._masks import held_mask_of, hook_forward, set_mask
from shflbw.torch._operator import HOW_TO_UNDO, PackedWeight, Tuning, multiply
from shflbw.torch._products import (
    Product,
    all_modules,
    as_matrix,
    convolution_obstacle,
    is_channels_last,
    pad_for_window,
    remove_hook,
    window_of,
)
from shflbw.torch._tensors import Hollow, adopt

_HAS_OLD_AUTOCAST = torch.__version__ < "2.4"
_ONLY_FOR_SERVING = (
    "this model was accelerated with keep_dense=False, so only its kernels have the weights. It "
    "can be called, but not read, saved, copied, exported or trained; load it again for that"
)


class _Released(Hollow):
    """Stands for a parameter that only a kernel still has."""

    @classmethod
    def fault(cls) -> BaseException:
        return RuntimeError(_ONLY_FOR_SERVING)


class Accelerated(nn.Module):
    original_class: ClassVar[type[Product]]
    is_linear: ClassVar[bool]
    weight: torch.Tensor
    bias: torch.Tensor | None
    packed: PackedWeight

    def extra_repr(self) -> str:
        weights = "int8" if self.packed.in_int8 else "f32"
        sparsity = self.packed.mask.sparsity if self.packed.mask else 0
        return f"{super().extra_repr()}, {sparsity=:.2f}, {weights=}"

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return _blank_module, (self.original_class,), self.__dict__

    def _apply(self, fn: Callable[[torch.Tensor], torch.Tensor], recurse: bool = True) -> Any:
        _require_cpu(fn(torch.empty(0, device="cpu")))
        # A kernel refers to its parameters, which PyTorch then cannot swap.
        if self.packed.shape_only is None and _swaps_parameters():
            self.packed.forget()
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, *arguments: Any) -> None:
        if self.packed.shape_only is not None:
            raise RuntimeError(_ONLY_FOR_SERVING)
        super()._save_to_state_dict(*arguments)

    def operands(self) -> tuple[torch.Tensor, torch.Tensor | None]:
        if self.packed.shape_only is not None:
            return self.packed.shape_only, None
        return as_matrix(self, self.weight), self.bias

    def _forward_generally(self, input: Any) -> Any:
        if isinstance(input, torch.fx.Proxy):
            target = input.tracer.path_of_module(self)  # type: ignore[attr-defined]
            return input.tracer.create_proxy("call_module", target, (input,), {})
        if self._needs_pytorch(input):
            return self.original_class.forward(self, input)  # type: ignore[arg-type]
        output = self._multiply(input)
        dtype = _autocast_dtype()
        return output if dtype is None else output.to(dtype)

    def _multiply(self, input: torch.Tensor) -> torch.Tensor:
        raise NotImplementedError

    def _needs_pytorch(self, input: torch.Tensor) -> bool:
        if torch.onnx.is_in_onnx_export():
            return True
        if self.packed.shape_only is not None:
            return False
        # A layer that is not pruned can still train.
        is_trained = input.requires_grad or self.weight.requires_grad
        if self.packed.mask is None and is_trained and torch.is_grad_enabled():
            return True
        return not is_compiling() and not self._follow_weight()

    def _follow_weight(self) -> bool:
        """Brings the mask up to date. Returns False if the weight is only lent."""
        weight, bias = self.weight, self.bias
        if not isinstance(weight, nn.Parameter):
            return False
        if self.packed.current(weight, bias) is not None:
            return True
        self.packed.forget()
        _track_versions(self)
        if held := held_mask_of(self):
            if not held.follow(self):  # type: ignore[arg-type]
                return False
            held.zero_changes()
        return True


def _swaps_parameters() -> bool:
    return torch.__future__.get_swap_module_params_on_conversion()


def _autocast_dtype() -> torch.dtype | None:
    if _HAS_OLD_AUTOCAST:
        return torch.get_autocast_cpu_dtype() if torch.is_autocast_cpu_enabled() else None
    return torch.get_autocast_dtype("cpu") if torch.is_autocast_enabled("cpu") else None


def _track_versions(module: nn.Module) -> None:
    """A parameter from under inference_mode counts no changes, so it becomes a usual one."""
    for parameter in module.parameters(recurse=False):
        if parameter.is_inference():
            with torch.inference_mode(False):
                usual = nn.Parameter(parameter.detach().clone(), parameter.requires_grad)
            # That fails while a view of it lives, and only changes of the whole are then seen.
            with contextlib.suppress(RuntimeError):
                torch.utils.swap_tensors(parameter, usual)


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
    is_linear = True

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        # PyTorch's dispatcher costs more than one token's product, so plain inference goes past it.
        if not (
            is_compiling()
            or torch.is_grad_enabled()
            or has_torch_function_unary(input)
            or torch._C._is_any_autocast_enabled()
            or torch._C._are_functorch_transforms_active()
            or torch._C._len_torch_dispatch_stack()
            or torch._C._get_tracing_state()
            or forward_ad._current_level >= 0
        ):
            parameters = self._parameters
            kernel = self.packed.current(parameters.get("weight"), parameters.get("bias"))
            if kernel and input.dtype is torch.float32 and input.is_cpu and not input.is_nested:
                lent = _to_dlpack((input.detach() if input.requires_grad else input).contiguous())
                if output := kernel.apply_if_fitting(lent, torch.get_num_threads()):
                    return adopt(output)
        return self._forward_generally(input)

    def _multiply(self, input: torch.Tensor) -> torch.Tensor:
        if input.is_nested:
            return self._multiply_nested(input)
        weight, bias = self.operands()
        _check_input(input, -1, weight.shape[1])
        return multiply(self.packed, input, weight, bias)

    def _multiply_nested(self, input: torch.Tensor) -> torch.Tensor:
        """nn.TransformerEncoder turns a padded batch into such a tensor."""
        if input.layout != torch.strided:
            return torch.nested.nested_tensor_from_jagged(
                self._multiply(input.values()),
                input.offsets(),  # type: ignore[attr-defined]
            )
        sequences = input.unbind()
        outputs = self._multiply(torch.cat(sequences)).split([len(part) for part in sequences])
        return torch.nested.as_nested_tensor(list(outputs))


class _AcceleratedConv2d(Accelerated):
    is_linear = False

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        return self._forward_generally(input)

    def _needs_pytorch(self, input: torch.Tensor) -> bool:
        assert isinstance(self, nn.Conv2d)
        has_other_geometry = convolution_obstacle(self) or window_of(self) != self.packed.window
        return bool(has_other_geometry) or super()._needs_pytorch(input)

    def _multiply(self, input: torch.Tensor) -> torch.Tensor:
        assert isinstance(self, nn.Conv2d)
        if input.dim() == 3:
            return self._multiply(input.unsqueeze(0)).squeeze(0)
        weight, bias = self.operands()
        _check_input(input, -3, weight.shape[1])
        images = pad_for_window(self, input)
        # The output has the memory format that PyTorch's would, since `.view` depends on it.
        if is_channels_last(images, weight):
            output = multiply(self.packed, images.permute(0, 2, 3, 1), weight, bias)
            return output.permute(0, 3, 1, 2)
        return multiply(self.packed, images, weight, bias, channels_first=True)


_to_dlpack = torch._C._to_dlpack
_accelerated_classes: dict[type[Product], type[Accelerated]] = {}


def _accelerated_class(original: type[Product]) -> type[Accelerated]:
    forward = _AcceleratedConv2d if issubclass(original, nn.Conv2d) else _AcceleratedLinear
    members = {"original_class": original, "__module__": __name__}
    if original not in _accelerated_classes:
        name = f"Sparse{original.__name__}"
        _accelerated_classes[original] = type(name, (forward, original), members)
    return _accelerated_classes[original]


def _blank_module(original: type[Product]) -> Accelerated:
    """For copying and pickling, which cannot find such a class by its name."""
    return object.__new__(_accelerated_class(original))


def _after_loading(module: Accelerated, _: object) -> None:
    module.packed.forget()


def use_kernel(
    module: Product, mask: _engine.Mask | None, in_int8: bool, tuning: Tuning | None
) -> str:
    """Packs the weight, and returns the kernel's description."""
    use_pytorch(module)
    _track_versions(module)
    packed = PackedWeight(mask, window_of(module), in_int8, tuning)
    description = packed.kernel(as_matrix(module, module.weight), module.bias).description
    hook_forward(module, is_on=False)
    module.register_load_state_dict_post_hook(_after_loading)
    vars(module)["packed"] = packed
    module.__class__ = _accelerated_class(type(module))  # type: ignore[assignment]
    return description


def use_pytorch(module: nn.Module) -> None:
    if isinstance(module, Accelerated):
        del module.packed
        module.__class__ = module.original_class  # type: ignore[assignment]
        remove_hook(module._load_state_dict_post_hooks, _after_loading)
        hook_forward(module, is_on=True)


def release_parameter(owner: nn.Module, name: str) -> None:
    if (parameter := owner._parameters.get(name)) is not None:
        del owner._parameters[name]
        vars(owner)[name] = _Released.like(parameter)


def keep_only_kernel(module: Accelerated) -> None:
    module.packed.keep_only_kernel(*module.operands())
    set_mask(module, None)  # type: ignore[arg-type]
    remove_hook(module._load_state_dict_post_hooks, _after_loading)
    for name in ("weight", "bias"):
        release_parameter(module, name)


def require_dense_weights(model: nn.Module) -> None:
    for module in all_modules(model):
        if isinstance(module, Accelerated) and module.packed.shape_only is not None:
            raise InputError(_ONLY_FOR_SERVING)


def remove_kernels(model: nn.Module) -> None:
    require_dense_weights(model)
    for module in all_modules(model):
        use_pytorch(module)
