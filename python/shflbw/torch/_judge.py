"""Scores and times the cuts that `compress` tries."""

import contextlib
import math
import statistics
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from shflbw import InputError, _engine
from shflbw.torch._accelerate import use_kernels
from shflbw.torch._batches import Batch, deep_copy
from shflbw.torch._layers import Layer, find_layers
from shflbw.torch._modules import remove_kernels
from shflbw.torch._outputs import Comparison, Likeness
from shflbw.torch._report import Trial
from shflbw.torch._tensors import tensors_in

Score = Callable[[Any], float]


def seconds_of(batch: Batch, model: nn.Module, dtype: torch.dtype | None = None) -> float:
    started = time.perf_counter()
    with torch.no_grad():
        output = batch.run(model, dtype)
    for tensor in tensors_in(output):
        if not tensor.is_cpu:
            tensor.sum().item()  # Waits for a GPU.
    return time.perf_counter() - started


def _in_f32_on_cpu(model: nn.Module) -> nn.Module:
    is_there = all(weight.is_cpu and weight.dtype == torch.float32 for weight in model.parameters())
    return model if is_there else deep_copy(model).cpu().float()


def measure_speedup(model: nn.Module, dense: nn.Module, batch: Batch) -> float:
    """On the sparse f32 kernels, over the dense model in PyTorch. The two take turns."""
    fewest_rounds, least_seconds = 5, 1
    model, dense = _in_f32_on_cpu(model), _in_f32_on_cpu(dense)
    try:
        use_kernels(find_layers(model), in_int8=False, keep_f32=[])
        seconds_of(batch, model, torch.float32)
        ratios: list[float] = []
        started = time.monotonic()
        while len(ratios) < fewest_rounds or time.monotonic() - started < least_seconds:
            theirs, ours = (seconds_of(batch, side, torch.float32) for side in (dense, model))
            ratios.append(theirs / ours)
        return statistics.median(ratios)
    finally:
        remove_kernels(model)


class Judge:
    """Make it while `model` is still dense. `first` is the layer that runs first."""

    def __init__(
        self, model: nn.Module, score: Score | None, comparison: Comparison, first: Layer
    ) -> None:
        self._model = model
        self._score = score
        self._comparison = comparison
        self._likenesses: dict[float, Likeness | None] = {}
        self.examples = 0
        """How many the user's score runs."""
        started = time.monotonic()
        with self._counting_examples(first):
            self.dense_score = self._users_score() if score else 100.0
        self.scoring_seconds = time.monotonic() - started
        if not math.isfinite(self.dense_score):
            raise InputError(f"score(model) is {self.dense_score} for the dense model")
        if score is None and comparison.likeness() is None:
            raise InputError("the model's output holds no values to compare; give a score function")

    def _counting_examples(self, first: Layer) -> contextlib.AbstractContextManager[object]:
        def count(module: nn.Module, arguments: Any, output: torch.Tensor) -> None:
            is_single = output.dim() < (4 if isinstance(module, nn.Conv2d) else 2)
            axis = int(self._comparison.is_sequence_first and output.dim() == 3)
            self.examples += 1 if is_single else output.size(axis)

        return first.modules[0].register_forward_hook(count)

    def _users_score(self) -> float:
        assert self._score is not None
        with torch.no_grad():
            found = self._score(self._model)
        self._model.eval().requires_grad_(False)  # A trainer's evaluation may switch them back.
        try:
            return float(found)
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"score(model) must return one number, not {found!r}") from None

    def likeness_of(self, trial: Trial) -> Likeness | None:
        """The model must be as that trial left it, which may have been before a stop."""
        return self._likenesses.get(trial.sparsity) or self._comparison.likeness()

    def trial(self, sparsity: float, speedup: float) -> Trial:
        likeness = self._likenesses[sparsity] = self._comparison.likeness()
        if self._score is None:
            if likeness is None:
                return Trial(sparsity, math.nan, 0, speedup)
            return Trial(sparsity, likeness.percent, likeness.noise, speedup)
        changed = 1 - likeness.percent / 100 if likeness else 1
        noise = _engine.score_noise(self.dense_score, changed, self.examples)
        return Trial(sparsity, self._users_score(), noise if self.examples else 0, speedup)
