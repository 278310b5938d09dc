"""Tensors on their way to the engine and back, and inside a model's arguments."""

from collections.abc import Callable, Iterator, Mapping
from math import nan
from typing import Any

import torch

METADATA_FUNCTIONS = {
    "__get__", "__len__", "size", "dim", "numel", "stride", "is_floating_point", "is_contiguous",
}  # fmt: skip


def lend(tensor: torch.Tensor, dtype: torch.dtype = torch.float32) -> Any:
    """A capsule for the engine. A contiguous CPU tensor of `dtype` is not copied."""
    if tensor.requires_grad:
        tensor = tensor.detach()
    if tensor.dtype != dtype or not tensor.is_cpu:
        tensor = tensor.to("cpu", dtype)
    return torch.to_dlpack(tensor.contiguous())  # type: ignore[attr-defined]


# The engine's tensor from its capsule, without a copy.
adopt: Callable[[Any], torch.Tensor] = torch._C._from_dlpack


class Hollow(torch.Tensor):
    """Has a shape and a type, but no values. Any use of those raises `fault()`."""

    @classmethod
    def fault(cls) -> BaseException:
        raise NotImplementedError

    @classmethod
    def like(cls, tensor: torch.Tensor) -> torch.Tensor:
        # Compiled code can read it unseen, and must not get plausible values then.
        filler = tensor.detach().new_full((), nan if tensor.is_floating_point() else 0)
        return filler.expand(tensor.shape).as_subclass(cls)

    @classmethod
    def __torch_function__(
        cls, function: Any, kinds: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if getattr(function, "__name__", "") in METADATA_FUNCTIONS:
            with torch._C.DisableTorchFunctionSubclass():
                result = function(*args, **(kwargs or {}))
            if not isinstance(result, torch.Tensor):
                return result
        raise cls.fault()


def version_of(tensor: torch.Tensor) -> int:
    """Rises with each change in place, other than through `.data` or in inference mode."""
    return 0 if tensor.is_inference() else tensor._version


def tensors_in(value: object) -> Iterator[torch.Tensor]:
    if isinstance(value, torch.Tensor):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from tensors_in(item)
