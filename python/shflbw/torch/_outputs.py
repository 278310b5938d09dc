"""What a model returns: the gradient that starts from it, and how far a cut has changed it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import nn

from shflbw import _engine
from shflbw.torch._batches import Batch
from shflbw.torch._layers import Layer
from shflbw.torch._tensors import adopt, lend, tensors_in

_FEWEST_UNNAMED_CLASSES = 10
_INTERNALS = ("past_key_values", "hidden_states", "attentions")


class Outputs:
    def __init__(self, last_layer: Layer | None) -> None:
        """A bare tensor counts as logits if `last_layer` has a classifier's name and its width."""
        self._classes = None
        if last_layer and re.search(r"(^|\.)(fc|classifier|head)\b", last_layer.name):
            self._classes = max(last_layer.shape[0], _FEWEST_UNNAMED_CLASSES)

    def logits(self, output: object) -> torch.Tensor | None:
        if isinstance(output, torch.Tensor):
            return output if output.dim() == 2 and output.shape[1] == self._classes else None
        is_mapping = isinstance(output, Mapping)
        named = output.get("logits") if is_mapping else getattr(output, "logits", None)  # type: ignore[attr-defined]
        is_usable = isinstance(named, torch.Tensor) and named.dim() in (2, 3)
        return named if is_usable and named.shape[-1] > 1 else None  # type: ignore[union-attr]

    def counted(self, output: object) -> list[torch.Tensor]:
        """The logits, or else all the floating-point outputs but for a loss and the internals."""
        if (logits := self.logits(output)) is not None:
            return [logits]
        fields = output if isinstance(output, Mapping) else getattr(output, "__dict__", {})
        results = [value for name, value in fields.items() if not str(name).endswith(_INTERNALS)]
        found = list(tensors_in(results)) or tensors_in(output)
        unique = {id(tensor): tensor for tensor in found}.values()
        return [tensor for tensor in unique if tensor.is_floating_point() and tensor.dim()]

    def probes(self, output: object, batch: Batch) -> list[tuple[torch.Tensor, torch.Tensor]]:
        """The outputs that count, each with a random gradient that is zero on padding."""
        generator = torch.Generator().manual_seed(batch.number)
        probes = []
        for target in self.counted(output):
            if not target.requires_grad:
                continue
            rows = target.detach().reshape(-1, target.shape[-1])
            real = _real_rows(target, batch)
            if self.logits(output) is not None:
                logits = rows[real] if target.dim() == 2 else rows[real][None]
                noise = adopt(_engine.probe_gradient(lend(logits), batch.number)).flatten(0, -2)
            else:
                noise = torch.randn((len(real), rows.shape[1]), generator=generator, device="cpu")
            gradient = rows.new_zeros(rows.shape)
            gradient[real] = noise.to(rows)
            probes.append((target, gradient.view(target.shape)))
        return probes


def _real_rows(output: torch.Tensor, batch: Batch) -> torch.Tensor:
    real = batch.real_positions(output.shape[:-1])
    return torch.arange(output.shape[:-1].numel(), device="cpu") if real is None else real


@dataclass(frozen=True)
class Likeness:
    """Of the cut model's outputs to the dense model's."""

    agreement: float | None
    cosine: float | None
    count: int


class Comparison:
    """Remembers the dense model's answers to some batches, without the examples in `known`."""

    def __init__(self, outputs: Outputs, batches: list[Batch], known: set[int]) -> None:
        self._outputs = outputs
        self._new_examples = {}
        for batch in batches:
            is_new = [example not in known for example in batch.fingerprints()]
            if any(is_new) or not is_new:
                self._new_examples[batch] = torch.tensor(is_new, dtype=torch.bool, device="cpu")
        self._dense = {batch: self._answers(batch) for batch in self._new_examples}

    def __bool__(self) -> bool:
        return bool(self._dense)

    def _answers(self, batch: Batch) -> torch.Tensor | None:
        """The top classes, or else the rows of the first output."""
        with torch.no_grad():
            output = batch.run()
        first = next(iter(self._outputs.counted(output)), None)
        if first is None:
            return None
        has_classes = first is self._outputs.logits(output)
        # A picture's features make one row, and so do the scores of a whole batch.
        if first.dim() > 3:
            first = first.flatten(1)
        elif first.shape[-1] == 1:
            first = first.flatten()
        real = _real_rows(first, batch)
        is_new = self._new_examples[batch]
        if first.dim() > 1 and len(first) == len(is_new):
            real = real[is_new[real // first.shape[1:-1].numel()]]
        rows = first.reshape(-1, first.shape[-1])[real]
        return rows.argmax(-1).cpu() if has_classes else rows.to("cpu", torch.float32)

    def likeness(self) -> Likeness | None:
        scores = []
        has_classes = False
        for batch, dense in self._dense.items():
            cut = self._answers(batch)
            if dense is None or cut is None or dense.shape != cut.shape:
                continue
            has_classes = not dense.is_floating_point()
            if has_classes:
                scores.append((cut == dense).float())
            else:
                cosines = nn.functional.cosine_similarity(cut, dense, dim=-1, eps=1e-20)
                scores.append(cosines.where((cut != dense).any(-1), 1.0))
        if not any(map(len, scores)):
            return None
        mean, count = torch.cat(scores).mean().item(), sum(map(len, scores))
        return Likeness(100 * mean, None, count) if has_classes else Likeness(None, mean, count)
