"""A model's tensors and masks in shflbw's file format."""

import os
from collections.abc import Iterator

import torch
from torch import nn

from shflbw import InputError, _engine
from shflbw.torch._layers import find_layers, unwrap
from shflbw.torch._masks import held_mask_of, set_mask
from shflbw.torch._modules import Accelerated, use_kernel, use_pytorch
from shflbw.torch._operator import Tuning
from shflbw.torch._tensors import adopt, lend

_STORED_TYPES = (
    torch.float32,
    torch.float16,
    torch.bfloat16,
    torch.int32,
    torch.int64,
    torch.uint8,
)
_STORED_AS = {
    torch.bool: torch.uint8,
    torch.int8: torch.int32,
    torch.int16: torch.int32,
    torch.float64: torch.float32,
}


def _state_of(model: nn.Module) -> dict[str, torch.Tensor]:
    state = model.state_dict()
    for name, value in state.items():
        if not isinstance(value, torch.Tensor):
            raise InputError(
                f"'{name}' is not a tensor, so the file cannot hold it; use torch.save"
            )
    return state


def _first_names(state: dict[str, torch.Tensor]) -> dict[str, str]:
    """For each name, the first one under which the same tensor appears."""
    seen: dict[object, str] = {}
    return {
        name: seen.setdefault((t.data_ptr() or name, t.device, t.dtype, t.shape, t.stride()), name)
        for name, t in state.items()
    }


def _stored_type(name: str, tensor: torch.Tensor) -> torch.dtype:
    dtype = _STORED_AS.get(tensor.dtype, tensor.dtype)
    if dtype not in _STORED_TYPES:
        raise InputError(f"'{name}' is {tensor.dtype}, which the file cannot hold; use torch.save")
    if tensor.dtype == torch.float64 and not torch.equal(tensor.float().double(), tensor):
        raise InputError(f"'{name}' would be rounded to f32; call model.float() if you accept that")
    return dtype


def save(model: nn.Module, file: str | os.PathLike[str]) -> None:
    """Writes the state dict and the masks as a safetensors file, with the pruned weights packed.

    An earlier file stays whole if that fails.
    """
    model = unwrap(model)
    state = _state_of(model)
    first_names = _first_names(state)
    tensors = {
        name: lend(tensor, _stored_type(name, tensor))
        for name, tensor in state.items()
        if first_names[name] == name
    }
    masks = {}
    tunings = {}
    for layer in find_layers(model):
        for held in filter(None, map(held_mask_of, layer.modules)):
            if layer.name not in state:
                raise InputError(f"the state dict lacks the pruned '{layer.name}'; use torch.save")
            masks[first_names[layer.name]] = held.mask
            if held.tuning:
                tunings[first_names[layer.name]] = held.tuning
    aliases = {name: first for name, first in first_names.items() if first != name}
    _engine.write_weights(file, tensors, masks, aliases, tunings)


def _differences(state: dict[str, torch.Tensor], stored: dict[str, torch.Tensor]) -> Iterator[str]:
    first_names = _first_names(state)
    given: dict[str, str] = {}
    for name, tensor in stored.items():
        if name not in state:
            yield f"the model has no '{name}'"
            continue
        twin = given.setdefault(first_names[name], name)
        if tensor.shape != state[name].shape:
            shapes = f"{list(tensor.shape)} in the file, but {list(state[name].shape)} in the model"
            yield f"'{name}' is {shapes}"
        elif stored[twin] is not tensor and not torch.equal(stored[twin], tensor):
            yield f"the model ties '{name}' to '{twin}', but they differ in the file"
    for name in state:
        # The files of the command line do without batch norm's counter.
        if first_names[name] not in given and not name.endswith("num_batches_tracked"):
            yield f"the file has no '{name}'"


def load(model: nn.Module, file: str | os.PathLike[str]) -> None:
    """Sets the model's tensors and masks from a file of `save`, or of `shflbw prune`.

    The model keeps its types and devices. If the names or shapes differ, nothing changes.
    """
    model = unwrap(model)
    capsules, masks, aliases, tunings = _engine.read_weights(file)
    stored = {name: adopt(capsule) for name, capsule in capsules.items()}
    stored |= {alias: stored[name] for alias, name in aliases.items()}
    masks |= {alias: masks[name] for alias, name in aliases.items() if name in masks}
    layers = find_layers(model)
    differences = list(_differences(_state_of(model), stored))
    if differences:
        shown = differences[:10]
        if len(differences) > len(shown):
            shown.append(f"and {len(differences) - len(shown)} more")
        heading = f"{os.fspath(file)} does not fit; build the model as it was when it was saved:"
        raise InputError("\n  ".join([heading, *shown]))

    for layer in layers:
        for module in layer.modules:
            set_mask(module, None)  # It would zero entries of the new weight.
    model.load_state_dict(stored, strict=False)
    for layer in layers:
        mask = next((masks[name] for name in layer.names if name in masks), None)
        stored_names = (aliases.get(name, name) for name in layer.names)
        tuning = next((Tuning(*tunings[name]) for name in stored_names if name in tunings), None)
        for module in layer.modules:
            set_mask(module, mask, tuning)
            if isinstance(module, Accelerated) and mask and mask.has_sparse_kernel:
                use_kernel(module, mask, module.packed.in_int8, tuning)
            else:
                use_pytorch(module)
