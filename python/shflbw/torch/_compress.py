import contextlib
import os
import warnings
from collections.abc import Iterable
from numbers import Real
from typing import Any

from torch import nn

from shflbw import InputError, _engine
from shflbw.torch._batches import (
    RECOVERY_LIMITS,
    Batch,
    examples_in,
    first_examples,
    hold_batches,
    keep_back,
)
from shflbw.torch._calls import check_count, check_pattern, check_seed, checked_model, undisturbed
from shflbw.torch._compression import Compression
from shflbw.torch._judge import Judge, Score
from shflbw.torch._layers import globs_of
from shflbw.torch._outputs import Comparison, Outputs
from shflbw.torch._plan import Plan, make_plan
from shflbw.torch._progress import Progress, Reporter
from shflbw.torch._report import Report, Trial, recovered_layers
from shflbw.torch._roles import dense_roles
from shflbw.torch._routing import routed
from shflbw.torch._survey import survey
from shflbw.torch._tuning import tune_for_int8
from shflbw.torch._work import Work, identity_of
from shflbw.torch._zeros import found_masks

_STEPS_AT_ONE_SPARSITY = 2000
_FIRST_SPARSITY = 0.5


def compress(
    model: nn.Module,
    batches: Iterable[Any],
    max_drop: float | None = None,
    score: Score | None = None,
    *,
    sparsity: float | None = None,
    steps: int | None = None,
    samples: int | None = None,
    vector: int = 32,
    include: str | Iterable[str] = (),
    exclude: str | Iterable[str] = (),
    seed: int = 0,
    work_file: str | os.PathLike[str] | None = None,
    progress: bool | Progress = True,
) -> Report:
    """Finds the deepest cut that loses at most `max_drop` of the score, 1 by default, in place.

    `score(model)` returns a number, and higher is better. It should run examples that are not in
    `batches`. Without it, the score is the agreement with the dense model, in percent, on batches
    that are kept back. Up to five sparsities are tried, each with `steps` steps of recovery, 500 by
    default. If none is both within the budget and faster, the model stays dense. With `sparsity`
    in place of `max_drop`, that share of the multiply-adds goes, and 2000 steps follow by default.
    Recovery uses all the batches, and a cut `samples` examples: 1024 pictures or 2048 others.

    If anything fails or interrupts it, the model is as it was, and the same call resumes from
    `work_file`, which by default lies in the user's cache. The other arguments are as for `prune`.
    """
    if sparsity is None and max_drop is None:
        max_drop = 1.0
    if steps is None:
        steps = _engine.USUAL_TRIAL_STEPS if sparsity is None else _STEPS_AT_ONE_SPARSITY
    first_sparsity = _FIRST_SPARSITY if sparsity is None else sparsity
    _check_goal(max_drop, sparsity, score)
    check_pattern(first_sparsity, vector)
    check_count("steps", steps)
    check_count("samples", samples or 0)
    check_seed(seed)
    globs = globs_of(include), globs_of(exclude)
    model = checked_model(model)
    reporter = Reporter(progress)
    with found_masks(model), undisturbed(model), contextlib.ExitStack() as stack:
        held, notes = hold_batches(model, batches, seed, RECOVERY_LIMITS, reporter)
        layers = stack.enter_context(routed(model, held))
        usages = survey(model, [layer for layer in layers if layer.modules], held)
        roles = dense_roles(list(usages), usages, held[0])

        def plan_for(share: float) -> Plan:
            return make_plan(layers, list(usages), roles, share, vector, *globs, seed)

        reasons_to_leave = plan_for(first_sparsity).reasons_to_leave
        for note in notes:
            warnings.warn(f"{note} Shuffle them if they are sorted.", stacklevel=2)
        goal = max_drop, sparsity, getattr(score, "__qualname__", type(score).__name__)
        settings = goal, steps, samples, vector, globs, seed
        work = Work(identity_of(model, settings, examples_in(held)), work_file)
        outputs = Outputs(next(reversed(usages)))
        fitted, comparison = _split(held, outputs, work, decides=score is None)
        if max_drop is not None and not comparison.is_on_new_data:
            raise InputError(
                "max_drop is checked on batches that are kept back; give at least two different "
                "ones, and better a thousand examples or more"
            )
        judge = Judge(model, score, comparison, next(iter(usages)))
        if max_drop is not None and 0 < judge.dense_score <= max_drop:
            raise InputError(
                f"max_drop={max_drop:g} would allow losing the whole score of "
                f"{judge.dense_score:g}; for one point, return the score in percent or give 0.01"
            )
        judge.dense_score = work.settle_dense_score(judge.dense_score)
        compression = Compression(model, plan_for, usages, fitted, samples, judge, work, reporter)
        compression.announce(first_sparsity, 1 if max_drop is None else _engine.MOST_TRIALS, steps)
        chosen: Trial | None
        try:
            if max_drop is None:
                trials = [compression.make_trial(float(first_sparsity), steps, seed)]
                chosen = only = trials[0]
                notes.append(
                    f"The score went from {judge.dense_score:.4g} to {only.score:.4g}, with a "
                    f"noise of {only.noise:.2g}, and the speed-up is {only.speedup:.2f}x."
                )
            else:
                budget = _engine.Budget(judge.dense_score, max_drop)
                choice = compression.search(budget, steps, seed)
                trials = work.trials
                chosen = None if choice is None else trials[choice]
                notes.append(budget.describe(compression.trials_for_engine()))
            likeness = judge.likeness_of(chosen) if chosen else None
            tune_for_int8(layers if chosen else [], fitted)
        except BaseException:
            compression.undo()
            raise
        work.discard()

    report = Report(recovered_layers(layers, reasons_to_leave), notes)
    report.trials, report.dense_score = trials, judge.dense_score
    report.score = chosen.score if chosen else judge.dense_score
    report.speedup = chosen.speedup if chosen else 1.0
    if chosen is None:
        warnings.warn(notes[-1].splitlines()[-1], stacklevel=2)
    elif likeness:
        report.agreement, report.cosine = likeness.agreement, likeness.cosine
        report.notes.append(comparison.note(likeness))
    report.notes.append("Speed is that of `accelerate` in f32, over the dense model on this CPU.")
    if score is None and likeness and likeness.agreement is None:
        narrow = ", or 0 where the largest output is another" if comparison.is_narrow else ""
        report.notes.append(f"The score is the mean of each example's cosine{narrow}, in percent.")
    if score and not judge.examples:
        report.notes.append("The score ran no example through the model, so its noise is unknown.")
    return report


def _split(
    batches: list[Batch], outputs: Outputs, work: Work, decides: bool
) -> tuple[list[Batch], Comparison]:
    """Those to fit, and the comparison on the others, which are more if it `decides` the score."""
    one_in, examples = (5, 4096) if decides else (10, 512)
    most = len(first_examples(batches, examples))
    fitted, kept_back = keep_back(batches, fewest=2, one_in=one_in, most=most)
    # A loader that shuffles may have fitted other examples before a stop.
    work.fitted |= examples_in(fitted)
    comparison = Comparison.on_new_data(outputs, fitted, kept_back, known=work.fitted)
    return fitted, comparison


def _check_goal(max_drop: object, sparsity: object, score: object) -> None:
    if max_drop is not None and sparsity is not None:
        raise InputError("give max_drop or sparsity, not both")
    if sparsity == 0:
        raise InputError("a sparsity of 0 leaves nothing to compress; give one such as 0.6")
    if max_drop is not None and not (isinstance(max_drop, Real) and float(max_drop) >= 0):
        raise InputError(f"max_drop must be a number of 0 or more, such as 1.0, not {max_drop!r}")
    if score is not None and not callable(score):
        raise InputError(f"score must be a function of the model, not {score!r}")
