import contextlib
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from math import prod
from numbers import Integral, Real
from typing import Any

import torch
from torch import nn

from shflbw import InputError, _engine
from shflbw.torch._accelerate import decelerate
from shflbw.torch._batches import Batch, hold_batches
from shflbw.torch._layers import Layer, find_layers, globs_of, unwrap
from shflbw.torch._masks import mask_of
from shflbw.torch._modules import Accelerated, use_kernel
from shflbw.torch._operator import HOW_TO_UNDO
from shflbw.torch._plan import Plan, make_plan
from shflbw.torch._recording import Recording
from shflbw.torch._report import LayerReport, Report
from shflbw.torch._surgeon import Surgeon
from shflbw.torch._survey import Usage, survey

Progress = Callable[[str, int, int], None]


def prune(
    model: nn.Module,
    batches: Iterable[Any] | None = None,
    sparsity: float = 0.75,
    vector: int = 32,
    include: str | Iterable[str] = (),
    exclude: str | Iterable[str] = (),
    *,
    seed: int = 0,
    progress: bool | Progress = True,
) -> Report:
    """Cuts the weights of Linear and Conv2d layers to the Shfl-BW pattern, in place.

    With `batches`, each layer's kept weights are chosen and fitted so that its output changes
    least. A batch is a tensor, a tuple of arguments or a dict of keywords for the model. Without
    them the cut goes by magnitude, and the model needs training afterwards.

    `include` and `exclude` are globs over the names of modules or weights. The stem, the head,
    weights tied to an embedding, and layers that no kernel can speed up stay dense, unless a glob
    of `include` matches only such layers. `progress` may be a function of a phase's name, the
    steps done and the steps in all. If anything fails or interrupts it, the model is as it was.
    """
    _check_settings(sparsity, vector, seed)
    model = unwrap(model)
    layers = find_layers(model)
    if any(isinstance(module, Accelerated) for module in model.modules()):
        raise InputError(f"the model is accelerated; {HOW_TO_UNDO}")
    if any(layer.weight.is_inference() for layer in layers):
        raise InputError("the model was built under torch.inference_mode(); build it outside")
    _engine.set_thread_count(torch.get_num_threads())
    products = [layer for layer in layers if layer.modules]
    with torch.inference_mode(False), _uncompiled(), _frozen_for_evaluation(model):
        held: list[Batch] = []
        usages: dict[Layer, Usage] = {}
        are_all = True
        if batches is not None and products:
            held, are_all = hold_batches(model, batches, seed)
            usages = survey(model, products, held)
        running = list(usages) if held else products
        plan = make_plan(
            layers, running, sparsity, vector, globs_of(include), globs_of(exclude), seed
        )
        cutting = _Cutting(model, plan, progress if callable(progress) else _printer(progress))
        try:
            cutting.cut_all(usages, held)
        except BaseException:
            cutting.surgeon.undo()
            raise
        finally:
            decelerate(model)
    if not are_all:
        cutting.notes.append(f"Only the first {len(held)} batches were read, to bound the memory.")
    return Report(map(cutting.report_on, layers), cutting.notes)


def _check_settings(sparsity: object, vector: object, seed: object) -> None:
    if not isinstance(sparsity, Real):
        raise InputError(f"sparsity must be a number such as 0.75, not {sparsity!r}")
    if not isinstance(vector, Integral):
        raise InputError(f"vector must be an int such as 32, not {vector!r}")
    if not isinstance(seed, int) or not 0 <= seed < 1 << 63:
        raise InputError(f"seed must be an int from 0 to 2**63 - 1, not {seed!r}")


def _uncompiled() -> contextlib.AbstractContextManager[object]:
    """Compiled parts of a model would hide their layers from the hooks."""
    if hasattr(torch.compiler, "set_stance"):
        return torch.compiler.set_stance("force_eager")
    return contextlib.nullcontext()


@contextlib.contextmanager
def _frozen_for_evaluation(model: nn.Module) -> Iterator[None]:
    modes = [(module, module.training) for module in model.modules()]
    trainable = [weight for weight in model.parameters() if weight.requires_grad]
    try:
        model.eval()
        model.requires_grad_(False)
        yield
    finally:
        for module, training in modes:
            module.training = training
        for weight in trainable:
            weight.requires_grad_()


def _printer(enabled: bool) -> Progress:
    """Prints a line every ten seconds, so a quick cut is silent."""
    shown_at = time.monotonic()

    def show(phase: str, done: int, total: int) -> None:
        nonlocal shown_at
        if enabled and time.monotonic() - shown_at >= 10:
            print(f"shflbw: {phase}: {done} of {total}", file=sys.stderr, flush=True)
            shown_at = time.monotonic()

    return show


def _shared_passes(usages: dict[Layer, Usage], fitted: dict[Layer, Usage]) -> list[list[Layer]]:
    """Siblings share a pass through the model, since cutting one changes nothing for another."""
    passes: list[list[Layer]] = []
    is_open = False
    for layer, usage in usages.items():
        is_independent = not usage.runs_twice and not usage.tail.adds_residual
        is_open = is_open and usage.follows_sibling and is_independent
        if layer in fitted:
            if not is_open:
                passes.append([])
            passes[-1].append(layer)
            is_open = is_independent
    return passes


class _Cutting:
    def __init__(self, model: nn.Module, plan: Plan, progress: Progress) -> None:
        self.surgeon = Surgeon(model)
        self.notes: list[str] = []
        self._plan = plan
        self._progress = progress
        self._done: dict[Layer, LayerReport] = {}

    def cut_all(self, usages: dict[Layer, Usage], batches: list[Batch]) -> None:
        fitted = {
            layer: usage
            for layer, usage in usages.items()
            if layer in self._plan.cuts and not layer.obstacle and not layer.has_other_owner
        }
        recording = Recording(fitted, batches)
        recording.record(
            lambda done: self._progress("batches recorded", done, len(recording.batches))
        )
        if fitted:
            self.notes.append(f"Calibrated on {len(recording.batches)} of {len(batches)} batches.")
        if any(batch.has_unused_mask for batch in recording.batches):
            self.notes.append("Padding was fitted too, since no layer has the shape of its mask.")
        if recording.why_no_gradients:
            self.notes.append(f"All outputs counted alike, since {recording.why_no_gradients}.")
        # These go first, so that the others can make up for what they lose.
        for layer in self._plan.cuts:
            if layer not in fitted:
                self._cut(layer, reason=_why_not_fitted(layer) if batches else "")
        for layers in _shared_passes(usages, fitted):
            for layer, statistics in recording.take_statistics(layers).items():
                self._fit(layer, statistics, fitted[layer])

    def _fit(self, layer: Layer, statistics: _engine.Statistics, usage: Usage) -> None:
        count, columns = int(statistics.count), prod(layer.shape[1:])
        if count == 0:
            self._cut(layer, reason=_why_not_fitted(layer))
            return
        scarcity = (
            f"from only {count} positions for {columns} inputs; more batches would fit better"
        )
        mask = self._cut(
            layer, statistics, usage.tail.norm, scarcity if count < 2 * columns else ""
        )
        # The passes for the later layers then take less time.
        if layer.weight.is_cpu:
            for module in layer.modules:
                use_kernel(module, mask, in_int8=False)

    def _cut(
        self,
        layer: Layer,
        statistics: _engine.Statistics | None = None,
        norm: nn.BatchNorm2d | None = None,
        reason: str = "",
    ) -> _engine.Mask:
        cut = self._plan.cuts[layer]
        try:
            if statistics is None:
                mask = self.surgeon.cut_by_magnitude(layer, cut)
            else:
                mask = self.surgeon.reconstruct(layer, cut, statistics, norm)
        except InputError as error:
            raise InputError(f"cannot prune '{layer.name}': {error}") from None
        action = "cut by magnitude" if statistics is None else "reconstructed"
        self._done[layer] = LayerReport(layer.name, layer.shape, mask.sparsity, action, reason)
        self._progress("layers cut", len(self._done), len(self._plan.cuts))
        return mask

    def report_on(self, layer: Layer) -> LayerReport:
        if layer in self._done:
            return self._done[layer]
        earlier = mask_of(layer.modules[0]) if layer.modules else None
        sparsity = earlier.sparsity if earlier else 0
        reason = self._plan.reasons_to_leave[layer]
        return LayerReport(layer.name, layer.shape, sparsity, "left", reason)


def _why_not_fitted(layer: Layer) -> str:
    if layer.has_other_owner:
        return f"a fit would disturb '{layer.names[-1]}'"
    return layer.obstacle or "it did not run on the batches"
