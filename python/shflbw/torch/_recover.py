import contextlib
import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch import nn

from shflbw import InputError
from shflbw.torch._batches import RECOVERY_LIMITS, Batch, hold_batches, keep_back
from shflbw.torch._calls import check_count, check_seed, checked_model, undisturbed
from shflbw.torch._layers import unwrap
from shflbw.torch._masks import mask_of
from shflbw.torch._outputs import Comparison, Outputs
from shflbw.torch._products import all_modules
from shflbw.torch._progress import Progress, Reporter
from shflbw.torch._recovery import Recovery
from shflbw.torch._report import Report, recovered_layers
from shflbw.torch._routing import routed
from shflbw.torch._snapshot import Snapshot
from shflbw.torch._survey import survey
from shflbw.torch._tuning import tune_for_int8
from shflbw.torch._zeros import settle_masks

_HOW_TO_KEEP_DENSE = "give a copy.deepcopy of the model from before it was pruned"


def recover(
    model: nn.Module,
    dense: nn.Module,
    batches: Iterable[Any],
    steps: int = 2000,
    *,
    seed: int = 0,
    progress: bool | Progress = True,
) -> Report:
    """Trains a pruned model towards the dense one that it was cut from, in place.

    Each step takes one of the batches, which are as for `prune` and need no labels. The pruned
    weights learn under their masks, and so do all biases and norms. It runs on the model's device,
    and on the CPU it uses the sparse kernels. A tenth of the batches is kept back, and if the model
    has got worse on those, it is put back as it was. After Ctrl-C it keeps what it has learned.
    """
    check_count("steps", steps)
    check_seed(seed)
    model, dense = checked_model(model), unwrap(dense)
    settle_masks(model)
    if not any(map(mask_of, all_modules(model))):
        raise InputError("no layer is pruned; call shflbw.torch.prune or shflbw.torch.load first")
    _check_dense(model, dense)
    reporter = Reporter(progress)
    with undisturbed(model), undisturbed(dense), contextlib.ExitStack() as stack:
        held, notes = hold_batches(model, batches, seed, RECOVERY_LIMITS, reporter, dense)
        layers = stack.enter_context(routed(model, held))
        fitted, kept_back = keep_back(held)
        usages = survey(model, [layer for layer in layers if layer.modules], held)
        outputs = Outputs(next(reversed(usages), None))
        comparison = Comparison.on_new_data(outputs, fitted, kept_back, dense)
        checked = kept_back or fitted
        before, start = comparison.likeness(), Snapshot.of(model)
        first_loss = _mean_loss(outputs, dense, checked)
        if first_loss == 0:
            raise InputError(f"the two models already compute the same; {_HOW_TO_KEEP_DENSE}")
        recovery = Recovery(model, dense, outputs)
        try:
            recovery.run(fitted, range(steps), seed, reporter.counting(range(steps)))
        except Exception:
            start.restore(model)
            raise
        last_loss = _mean_loss(outputs, dense, checked)
        if not last_loss <= first_loss:
            start.restore(model)
        after = comparison.likeness()
        tune_for_int8(layers, fitted)
    report = Report(recovered_layers(layers), notes)
    report.notes.append(
        f"Took {steps} steps on {len(fitted)} batches, with {len(recovery.learners.compact)} "
        f"weights on the sparse kernels. The loss went from {first_loss:.3g} to {last_loss:.3g}."
    )
    if not last_loss <= first_loss:
        report.notes.append(
            "Recovery made it worse, so the model is as it was. Give more steps and more batches."
        )
        warnings.warn(report.notes[-1], stacklevel=2)
    if before and after:
        report.agreement, report.cosine = after.agreement, after.cosine
        report.notes += [f"Before: {comparison.note(before)}", f"After: {comparison.note(after)}"]
    return report


def _check_dense(model: nn.Module, dense: nn.Module) -> None:
    theirs = dict(dense.named_parameters())
    for name, parameter in model.named_parameters():
        if name not in theirs or theirs[name].shape != parameter.shape:
            raise InputError(f"the dense model has no '{name}' of that shape; {_HOW_TO_KEEP_DENSE}")
        if parameter.numel() and theirs[name].data_ptr() == parameter.data_ptr():
            raise InputError(
                f"the dense model shares '{name}' with the pruned one; {_HOW_TO_KEEP_DENSE}"
            )


def _mean_loss(outputs: Outputs, dense: nn.Module, batches: list[Batch]) -> float:
    with torch.no_grad():
        losses = [outputs.distance(batch.run(), batch.run(dense), batch) for batch in batches]
    return sum(map(float, losses)) / len(losses)
