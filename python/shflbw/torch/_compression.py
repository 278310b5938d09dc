"""The trials of one call of `compress`."""

import time
import warnings
from collections.abc import Callable
from math import nan, prod

from torch import nn

from shflbw import InputError, _engine
from shflbw.torch._batches import Batch, deep_copy, first_examples
from shflbw.torch._cutting import Cutting
from shflbw.torch._judge import Judge, measure_speedup, seconds_of
from shflbw.torch._layers import Layer
from shflbw.torch._outputs import Outputs
from shflbw.torch._plan import Plan
from shflbw.torch._progress import Reporter, deferred_interrupt
from shflbw.torch._recovery import Recovery
from shflbw.torch._report import Trial
from shflbw.torch._routing import unroute
from shflbw.torch._snapshot import Snapshot
from shflbw.torch._survey import Usage
from shflbw.torch._work import Work

_SECONDS_BETWEEN_SAVES = 120
_CALIBRATING_PICTURES = 1024
_CALIBRATING_OTHERS = 2048


class Compression:
    """`plan_for` gives the plan at a sparsity. `batches` are those that may be fitted, and
    the cuts calibrate on so many `samples` of their examples."""

    def __init__(
        self,
        model: nn.Module,
        plan_for: Callable[[float], Plan],
        usages: dict[Layer, Usage],
        batches: list[Batch],
        samples: int | None,
        judge: Judge,
        work: Work,
        reporter: Reporter,
    ) -> None:
        self._model = model
        self._dense = deep_copy(model)
        unroute(self._dense)
        self._start = Snapshot.of(model)
        self._plan_for = plan_for
        self._usages = usages
        self._batches = batches
        has_pictures = isinstance(next(iter(usages)).modules[0], nn.Conv2d)
        usual = _CALIBRATING_PICTURES if has_pictures else _CALIBRATING_OTHERS
        self._calibrating = first_examples(batches, samples or usual)
        self._judge = judge
        self._reporter = reporter
        self.work = work

    def announce(self, sparsity: float, cuts: int, steps: int) -> None:
        if self.work.is_resumed:
            self._reporter.say(f"resuming from {self.work.file}")
        some = self._batches[:3]
        seconds = [min(seconds_of(batch, self._dense) for _ in range(2)) for batch in some]
        plan = self._plan_for(sparsity)
        usages = [(layer, self._usages[layer]) for layer in plan.cuts if layer in self._usages]
        effort = _engine.Effort(
            sum(seconds) / len(seconds),
            sum(usage.positions_a_batch * prod(layer.shape) for layer, usage in usages),
            len(self._calibrating),
            cuts - len(self.work.trials),
            steps,
            self._judge.scoring_seconds,
        )
        duration = _engine.format_duration(_engine.seconds_for(effort, list(plan.cuts.values())))
        self._reporter.say(
            f"this will take {'up to ' if cuts > 1 else ''}about {duration}. After Ctrl-C or a "
            f"crash, the same call resumes from {self.work.file}"
        )

    def search(self, budget: _engine.Budget, steps: int, seed: int) -> int | None:
        """Leaves the model as the chosen trial, whose number it returns, or else dense."""
        work = self.work
        while (sparsity := budget.next_sparsity(self.trials_for_engine())) is not None:
            number = len(work.trials) + 1
            self._reporter.say(f"trial {number} of at most {_engine.MOST_TRIALS}: {sparsity:.0%}")
            try:
                trial = self.make_trial(sparsity, steps, seed)
            except InputError as error:
                # A cut that is too deep to compute must not cost the user the earlier ones.
                if not work.best.tensors:
                    raise
                warnings.warn(f"the cut to {sparsity:.0%} failed: {error}", stacklevel=1)
                trial = Trial(sparsity, nan, 0, 1)
            self._reporter.say(budget.describe_one(trial.for_engine()))
            if budget.allows(trial.for_engine()):
                work.best = Snapshot.of(self._model)
            work.trials.append(trial)
            work.step = None
            self._save()
        choice = budget.choice(self.trials_for_engine())
        (self._start if choice is None else work.best).restore(self._model)
        return choice

    def trials_for_engine(self) -> list[_engine.Trial]:
        return [trial.for_engine() for trial in self.work.trials]

    def make_trial(self, sparsity: float, steps: int, seed: int) -> Trial:
        """Cuts the best model so far further, and recovers and judges it."""
        work = self.work
        if work.step is None:
            (work.best if work.best.tensors else self._start).restore(self._model)
            self._cut(sparsity)
        else:
            work.current.restore(self._model)
        assert work.step is not None
        if work.step < steps:
            self._recover(range(work.step, steps), seed + len(work.trials))
        self._reporter.say("timing and scoring the cut")
        speedup = measure_speedup(self._model, self._dense, self._batches[0])
        return self._judge.trial(sparsity, speedup)

    def _cut(self, sparsity: float) -> None:
        cutting = Cutting(self._model, self._plan_for(sparsity), self._usages, self._calibrating)
        try:
            cutting.run(sparsity, True, self._reporter, self.work.prices)
        except KeyboardInterrupt:
            self._save()  # It may have measured the prices.
            raise
        self.work.step = 0
        self._save()

    def _recover(self, steps: range, seed: int) -> None:
        outputs = Outputs(next(reversed(self._usages)))
        recovery = Recovery(self._model, self._dense, outputs)
        if steps.start > 0:
            recovery.learners.load_state(self.work.learners, steps.start)
        show = self._reporter.counting(steps)
        saved_at = time.monotonic()

        def save(done: int) -> None:
            nonlocal saved_at
            recovery.learners.write_back()
            self.work.step = done
            self._save(recovery if done < steps.stop else None)
            saved_at = time.monotonic()

        def after_step(done: int) -> None:
            try:
                show(done)
                stop_if_asked()
            except BaseException:
                save(done)
                raise
            if done == steps.stop or time.monotonic() - saved_at >= _SECONDS_BETWEEN_SAVES:
                save(done)

        with deferred_interrupt() as stop_if_asked:
            recovery.run(self._batches, steps, seed, after_step)

    def _save(self, recovery: Recovery | None = None) -> None:
        work = self.work
        work.current = Snapshot() if work.step is None else Snapshot.of(self._model)
        work.learners = recovery.learners.state() if recovery else {}
        work.save()
        work.current, work.learners = Snapshot(), {}

    def undo(self) -> None:
        self._start.restore(self._model)
