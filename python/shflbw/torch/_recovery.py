"""The steps of recovery in PyTorch. Its settings are the engine's: prune/recovery/settings.h."""

import contextlib
import functools
import random
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import nn

from shflbw import InputError, _engine
from shflbw.torch._batches import Batch
from shflbw.torch._blocks import find_blocks
from shflbw.torch._learners import Learners
from shflbw.torch._outputs import Outputs
from shflbw.torch._tensors import tensors_in


def gradient_with_pull(grad: torch.Tensor, miss: torch.Tensor, example_axis: int) -> torch.Tensor:
    """As `pulled_towards` in core/ops/pull.h, for tokens or for images with channels first."""
    squares = grad.float().square().sum(1 if grad.dim() == 4 else -1, keepdim=True)
    within_example = [axis for axis in range(grad.dim()) if axis != example_axis]
    pull = miss * (squares / squares.sum(within_example, keepdim=True)).nan_to_num(0)
    factor = _engine.PULL_STRENGTH * squares.sum().sqrt() / torch.linalg.vector_norm(pull)
    return torch.addcmul(grad, pull, factor.nan_to_num(0, 0)).to(grad.dtype)


def _positions_in(output: object) -> torch.Tensor | None:
    """A block's tokens or pixels."""
    first = next(tensors_in(output), None)
    is_usable = first is not None and first.is_floating_point() and not first.is_nested
    return first if is_usable and first is not None and first.dim() > 2 else None


@contextlib.contextmanager
def _watching(
    model: nn.Module, blocks: list[str], visit: Callable[[str, torch.Tensor], None]
) -> Iterator[None]:
    def hook(name: str, module: nn.Module, arguments: Any, output: object) -> None:
        if (positions := _positions_in(output)) is not None:
            visit(name, positions)

    with contextlib.ExitStack() as hooks:
        for name in blocks:
            block = model.get_submodule(name)
            hooks.enter_context(block.register_forward_hook(functools.partial(hook, name)))
        yield


@contextlib.contextmanager
def _flushing_denormals() -> Iterator[None]:
    """Dead channels and their moments reach that range, where many CPUs are far slower."""
    flushed_before = (torch.tensor(1e-40, device="cpu") * 1).item() == 0
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(flushed_before)


class Recovery:
    """Both models must be frozen and in evaluation mode."""

    def __init__(self, model: nn.Module, dense: nn.Module, outputs: Outputs) -> None:
        self.learners = Learners(model)
        self._model = model
        self._dense = dense
        self._outputs = outputs
        # Small gradients would vanish in f16. Neither Adam nor the pull minds their scale.
        has_f16 = any(layer.weight.dtype == torch.float16 for layer in self.learners.layers)
        self._loss_scale = 256 if has_f16 else 1
        blocks = find_blocks(model, self.learners.layers)
        in_dense = dict(dense.named_modules())
        self._blocks = [
            name for name, part in model.named_modules() if blocks.get(part) and name in in_dense
        ]

    def run(
        self, batches: list[Batch], steps: range, seed: int, after_step: Callable[[int], None]
    ) -> None:
        """Takes `steps`, which may start late. However it ends, the model has what it learned."""
        with self.learners.learning(), _flushing_denormals():
            for step in steps:
                epoch, index = divmod(step, len(batches))
                if index == 0 or step == steps.start:
                    order = random.Random(f"{seed} {epoch}").sample(batches, len(batches))
                loss = self.backward(order[index])
                rate = _engine.RECOVERY_RATE * _engine.recovery_rate_factor(step, steps.stop)
                if not loss.isfinite() or not self.learners.update(rate):
                    raise InputError(
                        f"batch {order[index].number} gave NaN or infinity at step {step + 1} of "
                        "the recovery; check that batch, and call model.float() on a 16-bit model"
                    )
                after_step(step + 1)

    def backward(self, batch: Batch) -> torch.Tensor:
        """Adds to the learners' gradients, and returns the loss."""
        targets: dict[str, list[torch.Tensor]] = defaultdict(list)

        def keep(name: str, output: torch.Tensor) -> None:
            targets[name].append(output.clone())  # The model may change it in place.

        def pull(name: str, output: torch.Tensor) -> None:
            target = targets[name].pop(0) if targets[name] else None
            if target is None or target.shape != output.shape or not output.requires_grad:
                return
            miss = output.detach().float() - target.to(output.device)
            axis = int(batch.is_sequence_first and output.dim() == 3)
            output.register_hook(lambda grad: gradient_with_pull(grad, miss, axis))

        with torch.no_grad(), _watching(self._dense, self._blocks, keep):
            taught = batch.run(self._dense)
        with torch.enable_grad(), _watching(self._model, self._blocks, pull):
            loss = self._outputs.distance(batch.run(), taught, batch)
            if not loss.requires_grad:
                raise InputError(
                    "the model's output has no gradient, so it cannot be trained; give the module "
                    "that returns logits or embeddings, without torch.no_grad() inside it"
                )
            (loss * self._loss_scale).backward()
        return loss.detach()
