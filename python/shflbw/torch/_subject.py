"""A PyTorch model as the engine's layerwise cut sees it: see prune/reconstruction/subject.h."""

import contextlib
from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from shflbw import InputError, _engine
from shflbw.torch._batches import Batch
from shflbw.torch._blocks import BlockCache
from shflbw.torch._flow import Call, SumTap
from shflbw.torch._layers import Layer
from shflbw.torch._modules import use_kernel
from shflbw.torch._outputs import Outputs
from shflbw.torch._products import pad_for_window, window_of
from shflbw.torch._surgeon import Surgeon
from shflbw.torch._survey import Usage, features_last
from shflbw.torch._tensors import lend

_Visit = Callable[..., bool]


class _LayersAreDone(BaseException):
    """Ends a forward pass early. A model's own `except Exception` lets it through."""


def _input_of(call: Call) -> torch.Tensor:
    input = call.input.detach()
    if not isinstance(call.module, nn.Conv2d):
        return input
    return pad_for_window(call.module, input.reshape(-1, *input.shape[-3:])).movedim(1, -1)


class Subject:
    """`layers` are numbered as the engine knows them. Only those in `usages` are fitted."""

    def __init__(
        self,
        model: nn.Module,
        layers: list[Layer],
        usages: dict[Layer, Usage],
        batches: list[Batch],
        outputs: Outputs,
    ) -> None:
        self.surgeon = Surgeon(model)
        self.cache = BlockCache(model, layers)
        self.why_no_gradients = ""
        self._layers = layers
        self._numbers = {layer: number for number, layer in enumerate(layers)}
        self._usages = usages
        self._batches = batches
        self._outputs = outputs

    def run(
        self,
        index: int,
        kind: _engine.PassKind,
        numbers: list[int],
        needs_inputs: bool,
        visit: _Visit,
    ) -> None:
        batch = self._batches[index]
        layers = [self._layers[number] for number in numbers]

        def show(call: Call, count: int, input: torch.Tensor | None, outputs: torch.Tensor) -> bool:
            outputs = features_last(call.module, outputs.detach())
            if outputs.numel() == 0:
                return True
            real = None
            if not isinstance(call.module, nn.Conv2d):
                real = batch.real_positions(outputs.shape[:-1])
            # The engine takes the first axis for the examples.
            is_linear = not isinstance(call.module, nn.Conv2d)
            if outputs.dim() == 3 and (batch.is_sequence_first or not is_linear):
                outputs = outputs[None]
            return visit(
                self._numbers[call.layer],
                count,
                None if input is None else lend(input),
                window_of(call.module),
                lend(outputs),
                None if real is None else lend(real, torch.int64),
            )

        if kind == _engine.PassKind.GRADIENTS:
            self._run_with_gradients(batch, layers, needs_inputs, show)
        else:
            self._run_forward(batch, layers, needs_inputs, show, kind == _engine.PassKind.ONWARD)

    def _tap(self, layers: list[Layer], at_sum: Any, anchor: torch.Tensor | None = None) -> Any:
        tails = {layer: self._usages[layer].tail for layer in layers}
        return SumTap(tails, at_sum, anchor).watching()

    def _run_forward(
        self, batch: Batch, layers: list[Layer], needs_inputs: bool, show: _Visit, may_skip: bool
    ) -> None:
        shown: set[tuple[Layer, int]] = set()

        def run() -> None:
            counts: Counter[Layer] = Counter()

            def at_sum(call: Call, residual: torch.Tensor | None) -> None:
                self.cache.stop_keeping()
                count = counts[call.layer]
                counts[call.layer] += 1
                if (call.layer, count) in shown:
                    return
                shown.add((call.layer, count))
                sums = call.output if residual is None else call.output.float() + residual
                if not show(call, count, _input_of(call) if needs_inputs else None, sums):
                    raise _LayersAreDone

            with contextlib.suppress(_LayersAreDone), self._tap(layers, at_sum):
                batch.run()

        with torch.no_grad():
            if may_skip:
                self.cache.trace(batch)
                self.cache.run(batch, set(layers), run)
            else:
                run()

    def _run_with_gradients(
        self, batch: Batch, layers: list[Layer], needs_inputs: bool, show: _Visit
    ) -> None:
        if self.why_no_gradients:
            return
        counts: Counter[Layer] = Counter()

        def at_sum(call: Call, _: torch.Tensor | None) -> None:
            count = counts[call.layer]
            counts[call.layer] += 1
            # A copy, since the model may change it in place before the gradient comes.
            input = _input_of(call).clone() if needs_inputs else None
            kind = Call(call.layer, call.module, torch.empty(0), torch.empty(0))

            def at_gradient(gradient: torch.Tensor) -> None:
                if gradient.sum(dtype=torch.float32).isfinite():
                    show(kind, count, input, gradient)

            if call.output.requires_grad:
                call.output.register_hook(at_gradient)

        with torch.enable_grad():
            anchor = torch.zeros((), requires_grad=True)
            with self._tap(layers, at_sum, anchor):
                output = batch.run()
            probes = self._outputs.probes(output, batch)
        if not probes:
            self.why_no_gradients = "the model's output has no gradient"
            return
        targets, gradients = zip(*probes, strict=True)
        try:
            torch.autograd.grad(targets, anchor, gradients, allow_unused=True)
        except RuntimeError as error:
            self.why_no_gradients = f"the backward pass failed ({str(error).splitlines()[0]})"

    def rewind(self) -> None:
        self.cache.forget()

    def _norm_of(self, layer: Layer) -> nn.BatchNorm2d | None:
        return self._usages[layer].tail.norm if layer in self._usages else None

    def read(self, number: int) -> tuple[Any, ...]:
        layer = self._layers[number]
        return self.surgeon.read(layer, self._norm_of(layer))

    def write(self, number: int, mask: _engine.Mask, *changes: Any) -> None:
        layer = self._layers[number]
        try:
            self.surgeon.write(layer, self._norm_of(layer), mask, *changes)
        except InputError as error:
            raise InputError(f"cannot prune '{layer.name}': {error}") from None
        self.cache.forget(layer)
        # The passes for the later layers then take less time.
        if layer in self._usages and layer.weight.is_cpu and mask.sparsity > 0:
            for module in layer.modules:
                use_kernel(module, mask, in_int8=False, tuning=None)
