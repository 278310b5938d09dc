"""Which layers are pruned, and why the others are not."""

import re
from dataclasses import dataclass

from torch import nn

from shflbw import InputError, _engine
from shflbw.torch._layers import Layer


@dataclass
class Plan:
    cuts: dict[Layer, _engine.PlannedLayer]
    reasons_to_leave: dict[Layer, str]


def _repeats(layer: Layer, others: list[Layer]) -> bool:
    """Whether it is a part of one of several like blocks, as "blocks.11.fc2" is of "blocks.0"."""

    def role(name: str) -> str:
        return re.sub(r"\d+(?=\..+\.weight$)", "#", name)

    return any(
        other is not layer and other.shape == layer.shape and role(other.name) == role(layer.name)
        for other in others
    )


def _defaults_to_leave(layers: list[Layer], running: list[Layer]) -> dict[Layer, str]:
    reasons = {}
    if len(running) > 1:
        first, last = running[0], running[-1]
        if isinstance(first.modules[0], nn.Conv2d) and not _repeats(first, running):
            reasons[first] = "it is the stem"
        if not _repeats(last, running):
            reasons[last] = "it is the head"
    for layer in layers:
        if layer.obstacle:
            reasons[layer] = layer.obstacle
        elif layer.has_other_owner:
            reasons[layer] = f"it is tied to '{layer.names[-1]}'"
        elif layer not in running:
            reasons[layer] = "it did not run on the batches"
    return reasons


def make_plan(
    layers: list[Layer],
    running: list[Layer],
    sparsity: float,
    vector: int,
    include: list[str],
    exclude: list[str],
    seed: int,
) -> Plan:
    """`running` has the layers that run, in that order."""
    reasons = _defaults_to_leave(layers, running)
    products = [layer for layer in layers if layer.modules]
    if not products:
        raise InputError("nothing would be pruned: the model has no Linear or Conv2d")
    if not include and all(layer in reasons for layer in products):
        listed = "; ".join(f"'{layer.name}': {reasons[layer]}" for layer in products[:5])
        raise InputError(
            f"nothing would be pruned ({listed}). To prune such a layer all the same, name it: "
            f"include=[{products[0].name!r}]"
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
    return plan
