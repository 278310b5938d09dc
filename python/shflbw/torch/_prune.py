import contextlib
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from numbers import Integral, Real
from typing import Any, Literal

import torch
from torch import nn

from shflbw import InputError, _engine
from shflbw.torch._batches import Batch, hold_batches
from shflbw.torch._cutting import Cutting
from shflbw.torch._layers import Layer, find_layers, globs_of, unwrap
from shflbw.torch._modules import Accelerated
from shflbw.torch._operator import HOW_TO_UNDO
from shflbw.torch._plan import make_plan
from shflbw.torch._report import Report
from shflbw.torch._roles import dense_roles
from shflbw.torch._survey import Usage, survey

Progress = Callable[[str, int, int], None]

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
    """Cuts the weights of Linear and Conv2d layers to the Shfl-BW pattern, in place.

    With `batches`, each layer's kept weights are chosen and fitted so that its output changes
    least. A batch is a tensor, a tuple of arguments or a dict of keywords for the model. Without
    them the cut goes by magnitude, and the model needs training afterwards.

    With allocation="compute", `sparsity` is the share of the multiply-adds that goes, and each
    layer loses as much as the model's output can best spare. The report says how far that output
    has changed, on a tenth of the batches that is kept back.

    `include` and `exclude` are globs over the names of modules or weights. The stem, heads,
    routers, adapters, weights tied to an embedding, and layers that no kernel can speed up stay
    dense, unless a glob of `include` matches only such layers. `progress` may be a function of a
    phase's name, the steps done and the steps in all. If anything fails or interrupts it, the model
    is as it was.
    """
    _check_settings(sparsity, vector, seed)
    if allocation not in ("uniform", "compute"):
        raise InputError(f"allocation must be 'uniform' or 'compute', not {allocation!r}")
    if allocation == "compute" and batches is None:
        raise InputError("allocation='compute' measures the model, so it needs batches")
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
        roles = dense_roles(running, usages, held[0] if held else None)
        plan = make_plan(
            layers, running, roles, sparsity, vector, globs_of(include), globs_of(exclude), seed
        )
        cutting = Cutting(model, plan, usages, held)
        cutting.run(float(sparsity), allocation == "compute", _reporter(progress))
    report = cutting.report(layers)
    if not are_all:
        report.notes.append(f"Only the first {len(held)} batches were read, to bound the memory.")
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
        f"from the dense model, try {spreading}a lower sparsity or more batches, or fine-tune it."
    )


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


def _reporter(progress: bool | Progress) -> Callable[[str, int, int, str], None]:
    """Prints a line every ten seconds, so a quick cut is silent."""
    shown_at = time.monotonic()

    def show(phase: str, done: int, total: int, line: str) -> None:
        nonlocal shown_at
        if callable(progress):
            progress(phase, done, total)
        elif progress and time.monotonic() - shown_at >= 10:
            print(f"shflbw: {line}", file=sys.stderr, flush=True)
            shown_at = time.monotonic()

    return show
