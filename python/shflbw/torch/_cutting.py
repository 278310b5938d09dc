"""One cut of a model: hands it to the engine, and reports on what came of it."""

from collections.abc import Callable
from math import prod

from torch import nn

from shflbw import _engine
from shflbw.torch._batches import Batch
from shflbw.torch._layers import Layer
from shflbw.torch._masks import mask_of
from shflbw.torch._modules import remove_kernels
from shflbw.torch._outputs import Outputs
from shflbw.torch._plan import Plan
from shflbw.torch._report import LayerReport, Report
from shflbw.torch._subject import Subject
from shflbw.torch._survey import Usage


def _joining_previous(usages: dict[Layer, Usage], fitted: dict[Layer, Usage]) -> set[Layer]:
    """Siblings share a pass through the model, since cutting one changes nothing for another."""
    joining = set()
    is_open = False
    for layer, usage in usages.items():
        is_independent = not usage.runs_twice and not usage.tail.adds_residual
        is_open = is_open and usage.follows_sibling and is_independent
        if layer in fitted:
            if is_open:
                joining.add(layer)
            is_open = is_independent
    return joining


def _why_not_fitted(layer: Layer) -> str:
    if layer.has_other_owner:
        return f"a fit would disturb '{layer.names[-1]}'"
    return layer.obstacle or layer.why_not_running


def _sparsity_of(layer: Layer) -> float:
    mask = mask_of(layer.modules[0]) if layer.modules else None
    return mask.sparsity if mask else 0


class Cutting:
    def __init__(
        self, model: nn.Module, plan: Plan, usages: dict[Layer, Usage], batches: list[Batch]
    ) -> None:
        """All of `batches` are fitted."""
        self._batches = batches
        self._model = model
        self._plan = plan
        self._usages = usages
        self._fitted = {
            layer: usage
            for layer, usage in usages.items()
            if layer in plan.cuts and not layer.obstacle and not layer.has_other_owner
        }
        self._layers = [*self._fitted, *(layer for layer in plan.cuts if layer not in self._fitted)]
        self.outputs = Outputs(next(reversed(usages), None))
        self._subject = Subject(model, self._layers, self._fitted, self._batches, self.outputs)
        self._outcomes: dict[Layer, _engine.LayerOutcome] = {}
        self._allocates = False

    def run(
        self,
        sparsity: float,
        allocates: bool,
        progress: Callable[[str, int, int, str], None],
        prices: _engine.Prices,
    ) -> None:
        """If it fails, the model is as it was."""
        self._allocates = allocates
        try:
            with self._subject.cache.installed():
                outcomes = _engine.cut_layers(
                    self._subject,
                    self._for_engine(),
                    sparsity,
                    len(self._batches),
                    progress,
                    prices,
                )
            self._outcomes = dict(zip(self._layers, outcomes, strict=True))
        except BaseException:
            self.undo()
            raise
        finally:
            remove_kernels(self._model)

    def undo(self) -> None:
        self._subject.surgeon.undo()

    def _for_engine(self) -> list[_engine.SubjectLayer]:
        joining = _joining_previous(self._usages, self._fitted)
        described = []
        for layer in self._layers:
            entry = _engine.SubjectLayer(self._plan.cuts[layer], layer in self._fitted)
            entry.is_allocated = self._allocates
            entry.is_convolution = isinstance(layer.modules[0], nn.Conv2d)
            if usage := self._fitted.get(layer):
                entry.positions_a_batch = usage.positions_a_batch
                entry.multiply_adds = usage.positions_in_all * prod(layer.shape)
                entry.runs_once = not usage.runs_twice
                entry.joins_previous = layer in joining
            described.append(entry)
        return described

    def report(self, layers: list[Layer], batches_given: int) -> Report:
        return Report(map(self._report_on, layers), self._notes(batches_given))

    def _report_on(self, layer: Layer) -> LayerReport:
        entry = layer.name, layer.shape, _sparsity_of(layer)
        if layer not in self._outcomes:
            return LayerReport(*entry, "left", self._plan.reasons_to_leave[layer])
        outcome = self._outcomes[layer]
        if outcome.positions == 0:
            reason = _why_not_fitted(layer) if self._batches else ""
            return LayerReport(*entry, "cut by magnitude", reason)
        remarks = []
        if outcome.positions < 2 * (columns := prod(layer.shape[1:])):
            remarks.append(
                f"from only {outcome.positions} positions for {columns} inputs; "
                "more batches would fit better"
            )
        if outcome.is_unmeasured:
            remarks.append("its effect on the output is unknown, so it got the mean sparsity")
        return LayerReport(*entry, "reconstructed", "; ".join(remarks), outcome.error)

    def _notes(self, batches_given: int) -> list[str]:
        notes = []
        used = max((outcome.batches for outcome in self._outcomes.values()), default=0)
        if self._fitted:
            notes.append(f"Calibrated on {used} of {batches_given} batches.")
        work = {
            layer: use.positions_in_all * prod(layer.shape) for layer, use in self._fitted.items()
        }
        total_work = sum(work.values())
        if self._allocates and total_work > 0:
            share = sum(_sparsity_of(layer) * work[layer] for layer in work) / total_work
            notes.append(f"The reconstructed layers lost {share:.1%} of their multiply-adds.")
        if any(batch.has_unused_mask for batch in self._batches[:used]):
            notes.append("Padding was fitted too, since no layer has the shape of its mask.")
        if self._subject.why_no_gradients:
            notes.append(f"All outputs counted alike, since {self._subject.why_no_gradients}.")
        return notes
