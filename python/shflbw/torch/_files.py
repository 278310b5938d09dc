"""A model's tensors and masks in shflbw's file format."""

import os
import warnings
from collections.abc import Iterator
from typing import Literal

import torch
from torch import nn

from shflbw import InputError, _engine
from shflbw.torch._accelerate import use_kernels
from shflbw.torch._layers import Layer, find_layers, unwrap
from shflbw.torch._masks import mask_of, set_mask, tuning_of
from shflbw.torch._modules import Accelerated, require_dense_weights, use_pytorch
from shflbw.torch._names import is_unsaved_buffer, match_names
from shflbw.torch._operator import Tuning, balance_for
from shflbw.torch._products import add_projection, can_be_projected, is_transposed
from shflbw.torch._routing import drop_unused_projections
from shflbw.torch._tensors import adopt, lend
from shflbw.torch._zeros import found_masks

# Ends the name of a Conv1D's weight, which is stored with its outputs first, as its mask needs.
_TRANSPOSED = ".T"
_FEWEST_TO_STORE_AS_BYTES = 1 << 14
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


def _tuning_to_store(layer: Layer, in_int8: bool) -> Tuning | None:
    tuning = next(filter(None, map(tuning_of, layer.modules)), None)
    if tuning or not in_int8:
        return tuning
    is_small = layer.weight.numel() < _FEWEST_TO_STORE_AS_BYTES
    if is_small and not any(map(mask_of, layer.modules)):
        return Tuning([], keeps_f32=True)
    return Tuning(balance_for(layer.matrix, None) if layer.modules else [], keeps_f32=False)


def save(
    model: nn.Module, file: str | os.PathLike[str], dtype: Literal["int8"] | None = None
) -> None:
    """Writes the state dict and the masks as a safetensors file, with the pruned weights packed.

    With dtype="int8", the pruned weights and all other large ones are rounded to bytes. An earlier
    file stays whole if writing fails.
    """
    if dtype not in (None, "int8"):
        raise InputError(f"dtype must be 'int8', or None for each tensor's own, not {dtype!r}")
    model = unwrap(model)
    with found_masks(model) as layers:
        _write(model, layers, file, in_int8=dtype == "int8")


def _write(
    model: nn.Module, layers: list[Layer], file: str | os.PathLike[str], in_int8: bool
) -> None:
    state = _state_of(model)
    first_names = _first_names(state)
    tensors = {name: tensor for name, tensor in state.items() if first_names[name] == name}
    # Buffers are never rounded.
    tunings = {name: Tuning([], True) for name, t in tensors.items() if in_int8 and t.dim() > 1}
    masks: dict[str, _engine.Mask] = {}
    for layer in layers:
        mask = next(filter(None, map(mask_of, layer.modules)), None)
        if layer.name not in state:
            if mask:
                raise InputError(f"the state dict lacks the pruned '{layer.name}'; use torch.save")
            continue
        name = first_names[layer.name]
        tunings.pop(name, None)
        tuning = _tuning_to_store(layer, in_int8)
        if (mask or tuning) and layer.modules and is_transposed(layer.modules[0]):
            tensors[name + _TRANSPOSED] = tensors.pop(name).T
            name += _TRANSPOSED
        masks |= {name: mask} if mask else {}
        tunings |= {name: tuning} if tuning else {}
    aliases = {
        name: first if first in tensors else first + _TRANSPOSED
        for name, first in first_names.items()
        if first != name
    }
    lent = {name: lend(tensor, _stored_type(name, tensor)) for name, tensor in tensors.items()}
    _engine.write_weights(file, lent, masks, aliases, tunings, in_int8)


def _name_in_model(stored: str) -> str:
    return stored.removesuffix(_TRANSPOSED) if stored.endswith(f"weight{_TRANSPOSED}") else stored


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


def _refuse(file: str | os.PathLike[str], differences: list[str]) -> None:
    shown = differences[:10]
    if len(differences) > len(shown):
        shown.append(f"and {len(differences) - len(shown)} more")
    heading = f"{os.fspath(file)} does not fit; build the model as it was when it was saved:"
    raise InputError("\n  ".join([heading, *shown]))


def _add_projections(model: nn.Module, masked: list[str]) -> None:
    for name in masked:
        path, _, own = name.rpartition(".")
        owner = model.get_submodule(path)
        if can_be_projected(owner, own):
            add_projection(owner, own)


def load(model: nn.Module, file: str | os.PathLike[str]) -> None:
    """Sets the model's tensors and masks from a file of `save`, or of `shflbw prune`.

    The model keeps its types and devices. It may be wrapped in another way than the one that was
    saved. If the names or shapes differ otherwise, nothing changes.
    """
    model = unwrap(model)
    require_dense_weights(model)
    find_layers(model)  # It refuses a model without values.
    capsules, masks, aliases, tunings, original = _engine.read_weights(file)
    tensors = {name: adopt(capsule) for name, capsule in capsules.items()}
    in_file = {_name_in_model(name): name for name in tensors} | aliases
    tensors |= {name: tensor.T for name, tensor in tensors.items() if name != _name_in_model(name)}
    state = _state_of(model)
    match = match_names(model, state, in_file, original)
    # By the model's names, where the file has each tensor.
    places = {
        own: in_file[name]
        for name, own in match.names.items()
        if own in state or not is_unsaved_buffer(model, own)
    }
    stored = {name: tensors[place] for name, place in places.items()}
    if differences := list(_differences(state, stored)):
        _refuse(file, differences)
    if match.outside:
        warnings.warn(
            f"{os.fspath(file)} is of a larger model, so {len(match.outside)} of its tensors were "
            f"not loaded, such as '{match.outside[0]}'",
            stacklevel=2,
        )

    _add_projections(model, [name for name, place in places.items() if place in masks])
    layers = find_layers(model)
    in_int8 = {}
    for layer in layers:
        for module in layer.modules:
            if isinstance(module, Accelerated):
                in_int8[layer] = module.packed.in_int8
            use_pytorch(module)
            set_mask(module, None)  # It would zero entries of the new weight.
    model.load_state_dict(stored, strict=False)
    for layer in (layer for layer in layers if layer.modules):
        place = next((places[name] for name in layer.names if name in places), "")
        if is_transposed(layer.modules[0]) == (place == _name_in_model(place)):
            if place in masks:
                warnings.warn(
                    "the file groups the inputs of a Conv1D and not its outputs, so no kernel "
                    "can use its zeros; prune such a model with shflbw.torch.prune",
                    stacklevel=2,
                )
            continue
        tuning = Tuning(*tunings[place]) if place in tunings else None
        for module in layer.modules:
            set_mask(module, masks.get(place), tuning)
    for layer, rounds in in_int8.items():
        use_kernels([layer], rounds, [])
    drop_unused_projections(model)
