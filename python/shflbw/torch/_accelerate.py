from collections.abc import Iterable
from typing import Literal

from torch import nn

from shflbw import InputError, _engine
from shflbw.torch._layers import Layer, find_layers, globs_of, unwrap
from shflbw.torch._masks import held_mask_of, mask_of, set_mask
from shflbw.torch._modules import use_kernel, use_pytorch
from shflbw.torch._report import LayerReport, Report


def accelerate(
    model: nn.Module,
    weights: Literal["f32", "int8"] = "f32",
    *,
    keep_f32: str | Iterable[str] = (),
) -> Report:
    """Makes the pruned layers run on sparse CPU kernels, in place and for inference only.

    With "int8", the layers that match a glob of `keep_f32` still run in f32, and so do those that
    `prune`, `recover` or `compress` found to need it. The report names them, and says which layers
    stay with PyTorch, and why.
    """
    if weights not in ("f32", "int8"):
        raise InputError(f"weights must be 'f32' or 'int8', not {weights!r}")
    layers = find_layers(unwrap(model))
    pruned = [layer for layer in layers if any(map(mask_of, layer.modules))]
    if not pruned:
        raise InputError("no layer is pruned; call shflbw.torch.prune or shflbw.torch.load first")
    for layer in pruned:
        if not layer.weight.is_cpu:
            raise InputError(
                f"'{layer.name}' is on {layer.weight.device}, but the kernels run only on the "
                "CPU; call model.cpu() first"
            )
    globs = globs_of(keep_f32)
    for glob in globs:
        _engine.check_matches(glob, [layer.for_plan() for layer in layers])
    return Report(
        _accelerate_layer(
            layer, weights == "int8" and not any(map(layer.for_plan().matches, globs))
        )
        for layer in layers
    )


def _accelerate_layer(layer: Layer, in_int8: bool) -> LayerReport:
    held = next(filter(None, map(held_mask_of, layer.modules)), None)
    if held is None:
        return LayerReport(layer.name, layer.shape, 0, "left", layer.obstacle or "it is not pruned")
    mask, tuning = held.mask, held.tuning
    obstacle = layer.obstacle if mask.has_sparse_kernel else "its pattern has no sparse kernel"
    if mask.sparsity == 0 and not in_int8:
        obstacle = obstacle or "it is dense"
    action = "left"
    for module in layer.modules:
        set_mask(module, mask, tuning)
        use_pytorch(module)
        if not obstacle:
            action = use_kernel(module, mask, in_int8, tuning)
    if in_int8 and not obstacle and "int8" not in action:
        obstacle = "it is too wide for int8, or not finite"
        if tuning and tuning.keeps_f32:
            most = _engine.MOST_INT8_ERROR
            obstacle = f"it stays in f32, since int8 changes its output by over {most:.0%}"
    return LayerReport(layer.name, layer.shape, mask.sparsity, action, obstacle)


def decelerate(model: nn.Module) -> None:
    """Undoes `accelerate`, so that the model can train or move to a GPU. The masks stay."""
    for module in model.modules():
        use_pytorch(module)
