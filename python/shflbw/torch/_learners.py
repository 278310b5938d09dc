"""What recovery changes in a model, and the optimizer for it."""

import contextlib
from collections.abc import Iterator, Mapping

import torch
from torch import nn

from shflbw import _engine
from shflbw.torch._compact import CompactWeight, pays_to_compact
from shflbw.torch._layers import Layer, find_layers
from shflbw.torch._masks import mask_of
from shflbw.torch._tensors import adopt, lend

_FUSING_DEVICES = ("cpu", "cuda") if torch.__version__ >= "2.4" else ("cuda",)


class _Learner:
    """One parameter. For a compact weight, all its tensors hold only the kept values."""

    def __init__(
        self, parameter: nn.Parameter, layer: Layer | None, compact: CompactWeight | None
    ) -> None:
        self.compact = compact
        self._layer = layer
        self.leaf: torch.Tensor = compact.values if compact else parameter
        # A 16-bit parameter would round its small steps away, so it follows an f32 copy.
        self.values = self.leaf.detach().float()
        scales = adopt(_engine.step_scales(lend(layer.matrix if layer else parameter)))
        self.scales = self.own_form(scales)
        self.move = torch.zeros_like(self.values)
        """What Adam changes in place of the values, since it cannot scale its steps."""
        self.moments = {name: torch.zeros_like(self.move) for name in ("exp_avg", "exp_avg_sq")}

    def own_form(self, whole: torch.Tensor) -> torch.Tensor:
        """`whole` has its outputs first, as a mask has."""
        if self.compact:
            return self.compact.kept_of(whole)
        return (self._layer.oriented(whole) if self._layer else whole).to(self.leaf.device)

    def whole_form(self, own: torch.Tensor) -> torch.Tensor:
        if self.compact:
            return self.compact.whole_of(own)
        return self._layer.oriented(own) if self._layer else own

    def saved_tensors(self) -> dict[str, torch.Tensor]:
        return {"values": self.values, "scales": self.scales, **self.moments}

    def take_gradient(self) -> None:
        grad, self.leaf.grad = self.leaf.grad, None
        # A fused optimizer needs the same strides.
        if grad is not None and (grad.dtype, grad.stride()) != (
            self.move.dtype,
            self.move.stride(),
        ):
            grad = torch.empty_like(self.move).copy_(grad)
        self.move.grad = grad

    def apply_move(self) -> None:
        self.values.addcmul_(self.move, self.scales)
        self.move.zero_()
        self.move.grad = None
        if self.leaf.dtype != self.values.dtype:
            self.leaf.detach().copy_(self.values)


class Learners:
    """The masked weights, and the vectors: biases and the gains of norms."""

    def __init__(self, model: nn.Module) -> None:
        self.layers = [layer for layer in find_layers(model) if any(map(mask_of, layer.modules))]
        self.compact = [CompactWeight(layer) for layer in self.layers if pays_to_compact(layer)]
        compact_of = {id(weight.layer.weight): weight for weight in self.compact}
        masked = {id(layer.weight): layer for layer in self.layers}
        self._all = {
            layer.name if layer else name: _Learner(parameter, layer, compact_of.get(id(parameter)))
            for name, parameter in model.named_parameters()
            for layer in [masked.get(id(parameter))]
            if layer or (parameter.dim() < 2 and parameter.is_floating_point())
        }
        moves = [learner.move for learner in self._all.values()]
        self._optimizer = torch.optim.Adam(
            moves,
            betas=_engine.RECOVERY_BETAS,
            eps=_engine.RECOVERY_EPSILON,
            fused=all(move.device.type in _FUSING_DEVICES for move in moves),
        )
        self._set_step_count(0)

    def _set_step_count(self, steps: int) -> None:
        for learner in self._all.values():
            device = learner.move.device if self._optimizer.defaults["fused"] else "cpu"
            count = torch.tensor(steps, dtype=torch.float32, device=device)
            self._optimizer.state[learner.move] = {"step": count, **learner.moments}

    @contextlib.contextmanager
    def learning(self) -> Iterator[None]:
        """Until it ends, a compact weight's parameter is out of date. Gradients that the parameters
        had before come back afterwards."""
        earlier = [(learner.leaf, learner.leaf.grad) for learner in self._all.values()]
        with contextlib.ExitStack() as stack:
            for weight in self.compact:
                stack.enter_context(weight.in_use())
            try:
                for leaf, _ in earlier:
                    leaf.requires_grad_().grad = None
                yield
            finally:
                for leaf, grad in earlier:
                    leaf.requires_grad_(False).grad = grad
                self.write_back()

    def write_back(self) -> None:
        for weight in self.compact:
            weight.write_back()

    def update(self, rate: float) -> bool:
        """Changes nothing, and returns False, if a gradient is not finite."""
        for learner in self._all.values():
            learner.take_gradient()
        grads = (learner.move.grad for learner in self._all.values())
        sums = [grad.sum() for grad in grads if grad is not None]
        if sums and not torch.stack([one.to(sums[0].device) for one in sums]).isfinite().all():
            return False
        self._optimizer.param_groups[0]["lr"] = rate
        self._optimizer.step()
        for learner in self._all.values():
            learner.apply_move()
        return True

    def state(self) -> dict[str, torch.Tensor]:
        """By "kind/parameter", as whole matrices: a kernel's order depends on the CPU."""
        return {
            f"{kind}/{name}": learner.whole_form(tensor)
            for name, learner in self._all.items()
            for kind, tensor in learner.saved_tensors().items()
        }

    def load_state(self, state: Mapping[str, torch.Tensor], steps_done: int) -> None:
        for name, learner in self._all.items():
            for kind, tensor in learner.saved_tensors().items():
                tensor.copy_(learner.own_form(state[f"{kind}/{name}"]))
        self._set_step_count(steps_done)
