"""Keeps masks and zeros in step: finds a mask from the zeros, and drops one that has lost them."""

import contextlib
import warnings
from collections.abc import Iterator

import torch
from torch import nn

from shflbw import _engine
from shflbw.torch._layers import Layer, find_layers, unwrap
from shflbw.torch._masks import held_mask_of, mask_of, set_mask, tuning_of
from shflbw.torch._modules import require_dense_weights, use_pytorch
from shflbw.torch._products import add_projection, all_modules, can_be_projected
from shflbw.torch._report import LayerReport, Report
from shflbw.torch._routing import drop_unused_projections
from shflbw.torch._tensors import lend

_FEWEST_ZEROS = 0.05


def _may_be_pruned(weight: torch.Tensor) -> bool:
    """A weight of zeros alone has not been trained yet, like an adapter's second factor."""
    return 0 < int(torch.count_nonzero(weight)) <= (1 - _FEWEST_ZEROS) * weight.numel()


def _mask_from_zeros(layer: Layer) -> _engine.Mask | None:
    if not _may_be_pruned(layer.matrix):
        return None
    from shflbw._groups import find_groups  # It needs NumPy, which PyTorch does not.

    groups = find_groups((layer.matrix != 0).flatten(1).cpu().numpy()).with_one_short()
    if groups.sparsity < _FEWEST_ZEROS:
        return None
    keep = lend(torch.from_numpy(groups.keep), torch.uint8)
    return _engine.Mask(layer.shape[0], groups.row_order.flatten().tolist(), keep)


def _release_filled(layers: list[Layer]) -> None:
    filled = [
        layer
        for layer in layers
        if any(
            held.is_filled(layer.weight) for held in filter(None, map(held_mask_of, layer.modules))
        )
    ]
    for module in (module for layer in filled for module in layer.modules):
        use_pytorch(module)
        set_mask(module, None)
    if filled:
        others = f" and {len(filled) - 1} more" if len(filled) > 1 else ""
        warnings.warn(
            f"the pruned entries of '{filled[0].name}'{others} are no longer zero, as after "
            "merging an adapter. That effect is kept, so they are dense again; for speed, prune "
            "them anew",
            stacklevel=4,
        )


def settle_masks(model: nn.Module) -> list[Layer]:
    """The model's layers, once each has the mask that its zeros show."""
    require_dense_weights(model)
    for owner in model.modules():
        for name, weight in owner.named_parameters(recurse=False):
            if can_be_projected(owner, name) and _may_be_pruned(weight):
                add_projection(owner, name)
    layers = find_layers(model)
    _release_filled(layers)
    for layer in layers:
        lacks_mask = layer.modules and not any(map(mask_of, layer.modules))
        if lacks_mask and (mask := _mask_from_zeros(layer)):
            for module in layer.modules:
                set_mask(module, mask)
    drop_unused_projections(model)
    return find_layers(model)


@contextlib.contextmanager
def found_masks(model: nn.Module) -> Iterator[list[Layer]]:
    """`settle_masks` for a while, since zeros may also be the first values of a weight in training.

    A mask that has replaced a found one stays.
    """
    masked = set(filter(mask_of, all_modules(model)))
    layers = settle_masks(model)
    found = {one: mask_of(one) for layer in layers for one in layer.modules if one not in masked}
    try:
        yield layers
    finally:
        for module, mask in found.items():
            if mask and mask_of(module) is mask:
                set_mask(module, None, tuning_of(module))
        drop_unused_projections(model)


def restore_masks(model: nn.Module) -> Report:
    """Finds each pruned weight's groups from its zeros, and holds them through training.

    It is for a model that has come back from `save_pretrained` or a state dict, and changes no
    value. The other functions of this package find the groups by themselves.
    """
    return Report(
        LayerReport(layer.name, layer.shape, mask.sparsity, "masked")
        if (mask := next(filter(None, map(mask_of, layer.modules)), None))
        else LayerReport(layer.name, layer.shape, 0, "left", "no groups of rows share their zeros")
        for layer in settle_masks(unwrap(model))
    )
