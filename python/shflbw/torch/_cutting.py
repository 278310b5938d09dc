"""One cut of a model: hands it to the engine, and reports on what came of it."""

from collections.abc import Callable
from math import prod

from torch import nn

from shflbw import _engine
from shflbw.torch._accelerate import decelerate
from shflbw.torch._batches import Batch
from shflbw.torch._layers import Layer
from shflbw.torch._masks import mask_of
from shflbw.torch._outputs import Comparison, Likeness, Outputs
from shflbw.torch._plan import Plan
from shflbw.torch._report import LayerReport, Report
from shflbw.torch._subject import Subject
from shflbw.torch._survey import Usage

_FEWEST_TO_KEEP_BACK_FROM = 5
_MOST_KEPT_BACK = 16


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
    return layer.obstacle or "it did not run on the batches"


def _sparsity_of(layer: Layer) -> float:
    mask = mask_of(layer.modules[0]) if layer.modules else None
    return mask.sparsity if mask else 0


class Cutting:
    def __init__(
        self, model: nn.Module, plan: Plan, usages: dict[Layer, Usage], batches: list[Batch]
    ) -> None:
        self._model = model
        self._plan = plan
        self._usages = usages
        self._fitted = {
            layer: usage
            for layer, usage in usages.items()
            if layer in plan.cuts and not layer.obstacle and not layer.has_other_owner
        }
        self._layers = [*self._fitted, *(layer for layer in plan.cuts if layer not in self._fitted)]
        kept_back = 0
        if len(batches) >= _FEWEST_TO_KEEP_BACK_FROM:
            kept_back = min(max(len(batches) // 10, 1), _MOST_KEPT_BACK)
        self._batches = batches[: len(batches) - kept_back]
        self._kept_back = batches[len(batches) - kept_back :]
        self._outputs = Outputs(next(reversed(usages), None))
        self._subject = Subject(model, self._layers, self._fitted, self._batches, self._outputs)
        self._outcomes: dict[Layer, _engine.LayerOutcome] = {}
        self._likeness: Likeness | None = None
        self._is_compared_on_new_data = True
        self._allocates = False

    def run(
        self, sparsity: float, allocates: bool, progress: Callable[[str, int, int, str], None]
    ) -> None:
        """If it fails, the model is as it was."""
        self._allocates = allocates
        comparison = self._remember_dense_answers()
        try:
            with self._subject.cache.installed():
                outcomes = _engine.cut_layers(
                    self._subject, self._for_engine(), sparsity, len(self._batches), progress
                )
            self._outcomes = dict(zip(self._layers, outcomes, strict=True))
            self._likeness = comparison.likeness()
        except BaseException:
            self._subject.surgeon.undo()
            raise
        finally:
            decelerate(self._model)

    def _remember_dense_answers(self) -> Comparison:
        fitted_batches = self._batches if self._kept_back else []
        known = {example for batch in fitted_batches for example in batch.fingerprints()}
        comparison = Comparison(self._outputs, self._kept_back, known)
        self._is_compared_on_new_data = bool(comparison)
        return comparison or Comparison(self._outputs, self._batches[-2:], set())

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

    def report(self, layers: list[Layer]) -> Report:
        report = Report(map(self._report_on, layers), self._notes())
        if self._likeness:
            report.agreement, report.cosine = self._likeness.agreement, self._likeness.cosine
        return report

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

    def _notes(self) -> list[str]:
        notes = []
        used = max((outcome.batches for outcome in self._outcomes.values()), default=0)
        if self._fitted:
            total = len(self._batches) + len(self._kept_back)
            notes.append(f"Calibrated on {used} of {total} batches.")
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
        if self._batches:
            notes.append(self._likeness_note())
        return notes

    def _likeness_note(self) -> str:
        if self._likeness is None:
            return "The model's output holds no values to compare with the dense model's."
        agreement, cosine, count = vars(self._likeness).values()
        found = (
            f"The outputs have a mean cosine of {cosine:.3f} to the dense model's"
            if agreement is None
            else f"The top class or token is the dense model's in {agreement:.1f}% of cases"
        )
        if self._is_compared_on_new_data:
            return f"{found}, over {count} that were kept back."
        return (
            f"{found}, over {count} that were fitted. New inputs will do worse; with "
            f"{_FEWEST_TO_KEEP_BACK_FROM} or more different batches, some are kept back."
        )
