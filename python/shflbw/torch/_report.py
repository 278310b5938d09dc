from collections.abc import Iterable, Iterator, Mapping

from shflbw._report import LayerReport, Report, Trial
from shflbw.torch._layers import Layer
from shflbw.torch._masks import mask_of

# Pickled reports name this module.
__all__ = ["LayerReport", "Report", "Trial", "recovered_layers"]


def recovered_layers(
    layers: Iterable[Layer], reasons_to_leave: Mapping[Layer, str] | None = None
) -> Iterator[LayerReport]:
    for layer in layers:
        if mask := next(filter(None, map(mask_of, layer.modules)), None):
            yield LayerReport(layer.name, layer.shape, mask.sparsity, "recovered")
        else:
            reason = (reasons_to_leave or {}).get(layer, "it is not pruned")
            yield LayerReport(layer.name, layer.shape, 0, "left", reason)
