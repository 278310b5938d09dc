"""Which layers are pruned, and why the others are not."""

import warnings
from dataclasses import dataclass

from shflbw import InputError, _engine
from shflbw.torch._layers import Layer
from shflbw.torch._masks import mask_of


@dataclass
class Plan:
    cuts: dict[Layer, _engine.PlannedLayer]
    reasons_to_leave: dict[Layer, str]


def _defaults_to_leave(
    layers: list[Layer], running: list[Layer], roles: dict[Layer, str]
) -> dict[Layer, str]:
    reasons = dict(roles)
    for layer in layers:
        if layer.obstacle:
            reasons[layer] = layer.obstacle
        elif layer.has_other_owner:
            reasons[layer] = f"it is tied to '{layer.names[-1]}'"
        elif layer not in running:
            reasons[layer] = layer.why_not_running
    return reasons


def make_plan(
    layers: list[Layer],
    running: list[Layer],
    roles: dict[Layer, str],
    sparsity: float,
    vector: int,
    include: list[str],
    exclude: list[str],
    seed: int,
) -> Plan:
    """`running` has the layers that run, and `roles` says why some of them stay dense."""
    reasons = _defaults_to_leave(layers, running, roles)
    products = [layer for layer in layers if layer.modules]
    if not products:
        raise InputError("nothing would be pruned: the model has no Linear or Conv2d")
    if not include and all(layer in reasons for layer in products):
        listed = "; ".join(f"'{layer.name}': {reasons[layer]}" for layer in products[:5])
        example = min(products, key=lambda layer: layer.has_other_owner)
        raise InputError(
            f"nothing would be pruned ({listed}). To prune such a layer all the same, name it: "
            f"include=[{example.name!r}]"
        )
    # Embeddings are listed too, so that `exclude` may name them.
    prunable = [layer.for_plan(layer not in reasons) for layer in layers]
    for glob in include:
        _engine.check_matches(glob, [layer.for_plan() for layer in products])
    planned = _engine.make_plan(prunable, sparsity, vector, include, exclude, seed)
    plan = Plan({}, {})
    for layer, cut in zip(layers, planned, strict=True):
        if cut.is_pruned and layer.modules:
            plan.cuts[layer] = cut
        elif excluding := next(filter(cut.matches, exclude), None):
            plan.reasons_to_leave[layer] = f"'{excluding}' excludes it"
        else:
            otherwise = "it is not included" if sparsity else "the sparsity is 0"
            plan.reasons_to_leave[layer] = reasons.get(layer, otherwise)
    _warn_of_other_groups(plan, vector)
    return plan


def _warn_of_other_groups(plan: Plan, vector: int) -> None:
    for layer in plan.cuts:
        mask = mask_of(layer.modules[0])
        if mask and mask.sparsity > 0 and mask.vector % vector and mask.vector < layer.shape[0]:
            warnings.warn(
                f"'{layer.name}' is pruned already, in groups of {mask.vector} rows. Groups of "
                f"{vector} cut across those, which loses much more; give vector={mask.vector}, or "
                "start from the dense model",
                stacklevel=4,
            )
            return
