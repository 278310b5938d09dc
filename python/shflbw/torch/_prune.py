import contextlib
import warnings
from collections.abc import Iterable
from typing import Any, Literal

from torch import nn

from shflbw import InputError, _engine
from shflbw.torch._batches import CUT_LIMITS, Batch, hold_batches, keep_back
from shflbw.torch._calls import check_pattern, check_seed, checked_model, undisturbed
from shflbw.torch._cutting import Cutting
from shflbw.torch._layers import globs_of
from shflbw.torch._outputs import Comparison
from shflbw.torch._plan import make_plan
from shflbw.torch._progress import Progress, Reporter
from shflbw.torch._report import Report
from shflbw.torch._roles import dense_roles
from shflbw.torch._routing import routed
from shflbw.torch._survey import survey
from shflbw.torch._tuning import tune_for_int8
from shflbw.torch._zeros import found_masks

_LEAST_AGREEMENT = 90
_LEAST_COSINE = 0.9


def prune(
    model: nn.Module,
    batches: Iterable[Any] | None = None,
    sparsity: float = 0.75,
    vector: int = 32,
    include: str | Iterable[str] = (),
    exclude: str | Iterable[str] = (),
    *,
    allocation: Literal["uniform", "compute"] = "uniform",
    seed: int = 0,
    progress: bool | Progress = True,
) -> Report:
    """Cuts the weights of linear layers and convolutions to the Shfl-BW pattern, in place.

    With `batches`, each layer's kept weights are chosen and fitted so that its output changes
    least. A batch is a tensor, a tuple of arguments or a dict of keywords for the model. A model of
    sentence-transformers also takes texts, and an encoder-decoder needs no targets. Without batches
    the cut goes by magnitude, and the model needs training afterwards.

    With allocation="compute", `sparsity` is the share of the multiply-adds that goes, and each
    layer loses as much as the model's output can best spare. The report says how far that output
    has changed, on a tenth of the batches that is kept back.

    `include` and `exclude` are globs over the names of modules or weights. The stem, heads,
    routers, adapters, weights tied to an embedding, and layers that no kernel can speed up stay
    dense, unless a glob of `include` matches only such layers. `progress` may be a function of a
    phase's name, the steps done and the steps in all. If anything fails or interrupts it, the model
    is as it was.
    """
    check_pattern(sparsity, vector)
    check_seed(seed)
    if allocation not in ("uniform", "compute"):
        raise InputError(f"allocation must be 'uniform' or 'compute', not {allocation!r}")
    if allocation == "compute" and batches is None:
        raise InputError("allocation='compute' measures the model, so it needs batches")
    model = checked_model(model)
    reporter = Reporter(progress)
    with found_masks(model), undisturbed(model), contextlib.ExitStack() as stack:
        held: list[Batch] = []
        notes: list[str] = []
        if batches is not None and any(weight.dim() > 1 for weight in model.parameters()):
            held, notes = hold_batches(model, batches, seed, CUT_LIMITS, reporter)
        layers = stack.enter_context(routed(model, held))
        products = [layer for layer in layers if layer.modules]
        usages = survey(model, products, held)
        running = list(usages) if held else products
        roles = dense_roles(running, usages, held[0] if held else None)
        plan = make_plan(
            layers, running, roles, sparsity, vector, globs_of(include), globs_of(exclude), seed
        )
        fitted, kept_back = keep_back(held)
        cutting = Cutting(model, plan, usages, fitted)
        comparison = Comparison.on_new_data(cutting.outputs, fitted, kept_back)
        cutting.run(float(sparsity), allocation == "compute", reporter, _engine.Prices())
        try:
            likeness = comparison.likeness()
            tune_for_int8(products, fitted)
        except BaseException:
            cutting.undo()
            raise
        report = cutting.report(layers, len(held))
    if likeness:
        report.agreement, report.cosine = likeness.agreement, likeness.cosine
    report.notes += [comparison.note(likeness), *notes] if held else []
    if damage := _damage(report, allocation):
        report.notes.append(damage)
        warnings.warn(damage, stacklevel=2)
    return report


def _damage(report: Report, allocation: str) -> str:
    """A warning if the model's outputs have changed much, or nothing."""
    if report.agreement is not None and not report.agreement >= _LEAST_AGREEMENT:
        found = f"its top choice is the dense model's only {report.agreement:.0f}% of the time"
    elif report.cosine is not None and not report.cosine >= _LEAST_COSINE:
        found = f"its outputs have a cosine of only {report.cosine:.2f} to the dense model's"
    else:
        return ""
    spreading = 'allocation="compute", ' if allocation == "uniform" else ""
    return (
        f"The cut has changed the model much: {found}. Score it before you use it. Starting again "
        f"from the dense model, try {spreading}a lower sparsity or more batches; or call recover."
    )
