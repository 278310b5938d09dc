from collections.abc import Iterable
from typing import Literal

from torch import nn

from shflbw import InputError, _engine
from shflbw.torch._layers import Layer, find_layers, globs_of, unwrap
from shflbw.torch._masks import mask_of, set_mask, tuning_of
from shflbw.torch._modules import (
    Accelerated,
    keep_only_kernel,
    release_parameter,
    remove_kernels,
    use_kernel,
    use_pytorch,
)
from shflbw.torch._products import projections_of
from shflbw.torch._report import LayerReport, Report
from shflbw.torch._routing import (
    add_attention_projections,
    drop_unused_projections,
    route_to_kernels,
    unroute,
)
from shflbw.torch._tensors import lend
from shflbw.torch._zeros import settle_masks


def accelerate(
    model: nn.Module,
    weights: Literal["f32", "int8"] = "f32",
    *,
    keep_f32: str | Iterable[str] = (),
    keep_dense: bool = True,
) -> Report:
    """Makes the pruned layers run on sparse CPU kernels, in place and for inference only.

    A layer that has lost its mask gets it back from its zeros. With "int8", large dense layers are
    rounded too. The layers that match a glob of `keep_f32` still run in f32, and so do those that
    `prune`, `recover` or `compress` found to need it. The report names them, and says which layers
    stay with PyTorch, and why.

    With keep_dense=False the kernels have the only copy of their weights, which saves memory. The
    model can then be called, and nothing else.
    """
    if weights not in ("f32", "int8"):
        raise InputError(f"weights must be 'f32' or 'int8', not {weights!r}")
    model = unwrap(model)
    globs = globs_of(keep_f32)
    _check_layers(settle_masks(model), globs)
    unroute(model)
    add_attention_projections(model)
    report = use_kernels(find_layers(model), weights == "int8", globs)
    drop_unused_projections(model)
    route_to_kernels(model)
    if not keep_dense:
        _keep_only_kernels(model)
        _engine.release_idle_memory()
    return report


def _check_layers(layers: list[Layer], globs: list[str]) -> None:
    pruned = [layer for layer in layers if any(map(mask_of, layer.modules))]
    if not pruned:
        raise InputError("no layer is pruned; call shflbw.torch.prune or shflbw.torch.load first")
    for layer in pruned:
        if not layer.weight.is_cpu:
            raise InputError(
                f"'{layer.name}' is on {layer.weight.device}, but the kernels run only on the "
                "CPU; call model.cpu() first"
            )
    for glob in globs:
        _engine.check_matches(glob, [layer.for_plan() for layer in layers])


def use_kernels(layers: list[Layer], in_int8: bool, keep_f32: list[str]) -> Report:
    return Report(
        _accelerate_layer(layer, in_int8 and not any(map(layer.for_plan().matches, keep_f32)))
        for layer in layers
    )


def _accelerate_layer(layer: Layer, in_int8: bool) -> LayerReport:
    mask = next(filter(None, map(mask_of, layer.modules)), None)
    tuning = next(filter(None, map(tuning_of, layer.modules)), None)
    obstacle = layer.obstacle or _why_no_kernel(layer, mask, in_int8)
    why_f32 = ""
    if in_int8 and not obstacle:
        if tuning and tuning.keeps_f32:
            most = _engine.MOST_INT8_ERROR
            why_f32 = f"it stays in f32, since int8 changes its output by over {most:.0%}"
        elif not _engine.fits_int8(lend(layer.matrix)):
            why_f32 = "it is too wide for int8, or not finite"
    action = "left"
    for module in layer.modules:
        use_pytorch(module)
        set_mask(module, mask, tuning)
        if not obstacle and (mask or not why_f32):
            action = use_kernel(module, mask, in_int8, tuning)
    sparsity = mask.sparsity if mask else 0
    return LayerReport(layer.name, layer.shape, sparsity, action, obstacle or why_f32)


def _why_no_kernel(layer: Layer, mask: _engine.Mask | None, in_int8: bool) -> str:
    if mask is None:
        is_rounded = in_int8 and layer.is_worth_rounding and layer.weight.is_cpu
        return "" if is_rounded else "it is not pruned"
    if not mask.has_sparse_kernel:
        return "its pattern has no sparse kernel"
    return "it is dense" if mask.sparsity == 0 and not in_int8 else ""


def _keep_only_kernels(model: nn.Module) -> None:
    """A weight that is tied to an embedding has to stay."""
    for layer in find_layers(model):
        for module in layer.modules:
            if isinstance(module, Accelerated) and not layer.has_other_owner:
                keep_only_kernel(module)
    for owner in model.modules():
        for projection in projections_of(owner).values():
            for own, name in projection.names.items():
                if own in vars(projection):
                    release_parameter(owner, name)


def decelerate(model: nn.Module) -> None:
    """Undoes `accelerate`, so that the model can train or move to a GPU. The masks stay."""
    remove_kernels(model)
    unroute(model)
    drop_unused_projections(model)
