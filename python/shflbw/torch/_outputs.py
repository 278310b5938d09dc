"""What a model returns: the gradient that starts from it, and how far a cut has changed it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import nn

from shflbw import InputError, _engine
from shflbw.torch._batches import FEWEST_TO_KEEP_BACK_FROM, Batch, examples_in
from shflbw.torch._layers import Layer
from shflbw.torch._tensors import adopt, lend, tensors_in

_FEWEST_UNNAMED_CLASSES = 10
_MOST_UNNAMED_CLASSES = 100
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
        if isinstance(output, Mapping) and "sentence_embedding" in output:
            return [output["sentence_embedding"]]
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

    def distance(self, output: object, taught: object, batch: Batch) -> torch.Tensor:
        """Recovery's loss: the divergence of softened predictions, or a relative squared error."""
        ours, theirs = self.counted(output), self.counted(taught)
        if not ours or [own.shape for own in ours] != [own.shape for own in theirs]:
            raise InputError(
                "the two models give no outputs of the same shape to compare; give the module "
                "that returns logits or embeddings"
            )
        terms = []
        for own, target in zip(ours, theirs, strict=True):
            rows, wanted = (tensor.reshape(-1, own.shape[-1]).float() for tensor in (own, target))
            wanted = wanted.to(rows.device)
            if (real := batch.real_positions(own.shape[:-1])) is not None:
                rows, wanted = rows[real], wanted[real]
            if self.logits(output) is not None:
                terms.append(_divergence(rows, wanted, _engine.recovery_temperature(own.dim() > 2)))
            else:
                size = wanted.square().sum().clamp(min=torch.finfo(torch.float32).tiny)
                terms.append((rows - wanted).square().sum() / size)
        return torch.stack(terms).mean()


def _divergence(logits: torch.Tensor, taught: torch.Tensor, temperature: float) -> torch.Tensor:
    """Of rows of logits, in the mean."""
    # A model may rule a class out with minus infinity.
    lowest = torch.finfo(logits.dtype).min / 4
    ours, theirs = (
        (rows.clamp(min=lowest) / temperature).log_softmax(-1) for rows in (logits, taught)
    )
    return (theirs.exp() * (theirs - ours)).sum() * temperature**2 / max(len(logits), 1)


def _real_rows(output: torch.Tensor, batch: Batch) -> torch.Tensor:
    real = batch.real_positions(output.shape[:-1])
    return torch.arange(output.shape[:-1].numel(), device="cpu") if real is None else real


@dataclass(frozen=True)
class Likeness:
    """Of the cut model's outputs to the dense model's."""

    agreement: float | None
    cosine: float | None
    count: int
    percent: float
    """The agreement or the cosine, as the score of a budget."""
    noise: float
    """Its standard error."""


class Comparison:
    """Remembers the dense model's answers to some batches, without the examples in `known`."""

    def __init__(
        self, outputs: Outputs, batches: list[Batch], known: set[int], dense: nn.Module | None
    ) -> None:
        """Without `dense`, the batches' own model is still the dense one."""
        self.is_on_new_data = True
        self.is_narrow = False
        """Whether an example's output is a few numbers, which may be logits without that name."""
        self.is_sequence_first = any(batch.is_sequence_first for batch in batches)
        self._outputs = outputs
        self._new_examples = {}
        for batch in batches:
            is_new = [example not in known for example in batch.fingerprints()]
            if any(is_new) or not is_new:
                self._new_examples[batch] = torch.tensor(is_new, dtype=torch.bool, device="cpu")
        self._dense = {batch: self._answers(batch, dense) for batch in self._new_examples}

    @classmethod
    def on_new_data(
        cls,
        outputs: Outputs,
        fitted: list[Batch],
        kept_back: list[Batch],
        dense: nn.Module | None = None,
        known: set[int] | None = None,
    ) -> "Comparison":
        """It falls back on fitted batches if those that are kept back hold nothing new."""
        known = known or examples_in(fitted if kept_back else [])
        comparison = cls(outputs, kept_back, known, dense)
        if not comparison._dense:
            comparison = cls(outputs, fitted[-2:], set(), dense)
            comparison.is_on_new_data = False
        return comparison

    def _answers(self, batch: Batch, model: nn.Module | None = None) -> torch.Tensor | None:
        """The top classes, or else the rows of the first output."""
        with torch.no_grad():
            output = batch.run(model)
        first = next(iter(self._outputs.counted(output)), None)
        if first is None:
            return None
        has_classes = first is self._outputs.logits(output)
        self.is_narrow = first.dim() == 2 and 1 < first.shape[1] <= _MOST_UNNAMED_CLASSES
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

    def likeness(self, model: nn.Module | None = None) -> Likeness | None:
        """Of the batches' own model, or of a like one."""
        scores, keeps_largest = [], []
        has_classes = False
        for batch, dense in self._dense.items():
            cut = self._answers(batch, model)
            if dense is None or cut is None or dense.shape != cut.shape:
                continue
            has_classes = not dense.is_floating_point()
            if has_classes:
                scores.append((cut == dense).float())
            else:
                cosines = nn.functional.cosine_similarity(cut, dense, dim=-1, eps=1e-20)
                scores.append(cosines.where((cut != dense).any(-1), 1.0))
                keeps_largest.append(cut.argmax(-1) == dense.argmax(-1))
        if not any(map(len, scores)):
            return None
        each = torch.cat(scores)
        mean, count = each.mean().item(), len(each)
        if has_classes:
            noise = _engine.score_noise(100, 1 - mean, count)
            return Likeness(100 * mean, None, count, 100 * mean, noise)
        percents = 100 * (each * torch.cat(keeps_largest) if self.is_narrow else each)
        noise = percents.std(correction=0).item() / count**0.5
        return Likeness(None, mean, count, percents.mean().item(), noise)

    def note(self, likeness: Likeness | None) -> str:
        if likeness is None:
            return "The model's output holds no values to compare with the dense model's."
        agreement = likeness.agreement
        found = (
            f"The outputs have a mean cosine of {likeness.cosine:.3f} to the dense model's"
            if agreement is None
            else f"The top class or token is the dense model's in {agreement:.1f}% of cases"
        )
        if self.is_on_new_data:
            return f"{found}, over {likeness.count} that were kept back."
        return (
            f"{found}, over {likeness.count} that were fitted. New inputs will do worse; with "
            f"{FEWEST_TO_KEEP_BACK_FROM} or more different batches, some are kept back."
        )
