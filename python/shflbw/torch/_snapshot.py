"""A copy of all that a cut and a recovery can change in a model."""

from dataclasses import dataclass, field

import torch
from torch import nn

from shflbw import _engine
from shflbw.torch._layers import find_layers
from shflbw.torch._masks import mask_of, set_mask


def _changing_tensors(model: nn.Module) -> dict[str, torch.Tensor]:
    named = [*model.named_parameters(), *model.named_buffers()]
    vectors = {name: t for name, t in named if t.dim() < 2 and t.is_floating_point()}
    return vectors | {layer.name: layer.matrix for layer in find_layers(model) if layer.modules}


@dataclass
class Snapshot:
    """On the CPU."""

    tensors: dict[str, torch.Tensor] = field(default_factory=dict)
    masks: dict[str, _engine.Mask] = field(default_factory=dict)

    @classmethod
    def of(cls, model: nn.Module) -> "Snapshot":
        tensors = _changing_tensors(model)
        return cls(
            {name: tensor.detach().to("cpu", copy=True) for name, tensor in tensors.items()},
            {
                layer.name: mask
                for layer in find_layers(model)
                for mask in filter(None, map(mask_of, layer.modules))
            },
        )

    def restore(self, model: nn.Module) -> None:
        for name, tensor in _changing_tensors(model).items():
            saved = self.tensors.get(name)
            # A model may make or grow a buffer as it runs.
            if saved is not None and saved.shape == tensor.shape and not tensor.is_inference():
                tensor.detach().copy_(saved)
        for layer in find_layers(model):
            for module in layer.modules:
                set_mask(module, self.masks.get(layer.name))
