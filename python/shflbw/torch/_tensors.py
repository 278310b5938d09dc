"""Tensors on their way to the engine and back, and inside a model's arguments."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch


def lend(tensor: torch.Tensor, dtype: torch.dtype = torch.float32) -> Any:
    """A capsule for the engine. A contiguous CPU tensor of `dtype` is not copied."""
    if tensor.requires_grad:
        tensor = tensor.detach()
    if tensor.dtype != dtype or not tensor.is_cpu:
        tensor = tensor.to("cpu", dtype)
    return torch.to_dlpack(tensor.contiguous())  # type: ignore[attr-defined]


def adopt(capsule: Any) -> torch.Tensor:
    """The engine's tensor, without a copy."""
    return torch.utils.dlpack.from_dlpack(capsule)


def version_of(tensor: torch.Tensor) -> int:
    """Rises with each change in place, other than through `.data` or in inference mode."""
    return 0 if tensor.is_inference() else tensor._version


def tensors_in(value: object) -> Iterator[torch.Tensor]:
    if isinstance(value, torch.Tensor):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from tensors_in(item)
