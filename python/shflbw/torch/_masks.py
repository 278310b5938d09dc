"""Holds the pruned entries of a weight at zero, whatever trains it.

The weight stays an ordinary parameter under its own name, so optimizers, `state_dict` and parents
that read it need not know. Four hooks keep the zeros:

- The gradient is masked, so clipping and momentum see only what can move.
- Any optimizer's step is followed by zeroing, for old momentum and for updates that mix entries.
- A forward pass first zeroes a weight that something else has changed, and adopts a new parameter.
- So does `load_state_dict`, since compiled code and parents that read the weight skip that hook.
"""

import functools
import warnings
import weakref
from typing import Any

import torch
from torch import nn
from torch.nn.modules.module import register_module_parameter_registration_hook
from torch.optim.optimizer import register_optimizer_step_post_hook

from shflbw import _engine
from shflbw.torch._operator import Tuning
from shflbw.torch._products import Product, is_transposed, remove_hook
from shflbw.torch._tensors import adopt, version_of

_DENSE_TUNING = "shflbw_tuning"
_ATTRIBUTE = "shflbw_mask"


class _PrunedEntries:
    """A mask as a tensor on its weight's device. Calling it masks a gradient."""

    # Tells torch.save not to warn that it drops this hook: unpickling a HeldMask restores it.
    __torch_unserializable__ = True

    def __init__(self, mask: _engine.Mask, is_transposed: bool) -> None:
        self._mask = mask
        self._is_transposed = is_transposed
        self._kept_for_training: torch.Tensor | None = None

    def like(self, weight: torch.Tensor) -> torch.Tensor:
        pruned = self._kept_for_training
        if pruned is None or pruned.device != weight.device:
            pruned = adopt(self._mask.expand()) == 0
            pruned = (pruned.T if self._is_transposed else pruned).reshape(weight.shape)
            pruned = pruned.contiguous().to(weight.device)
        return pruned

    def __call__(self, gradient: torch.Tensor | None) -> torch.Tensor | None:
        if gradient is None or gradient.is_sparse:
            return gradient
        self._kept_for_training = self.like(gradient)
        return gradient.masked_fill(self._kept_for_training, 0)


class HeldMask:
    """A module's mask, hooked to its weight. A copy is hooked to the weight's copy."""

    def __init__(
        self,
        mask: _engine.Mask,
        weight: nn.Parameter,
        tuning: Tuning | None = None,
        is_transposed: bool = False,
    ) -> None:
        self.mask = mask
        self.tuning = tuning
        self._pruned = _PrunedEntries(mask, is_transposed)
        self._is_transposed = is_transposed
        self.assigned: torch.Tensor | None = None
        """The parameter that was last assigned to the module as its weight."""
        self._hook_onto(weight)
        _watch_pytorch()
        _held_masks.add(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return HeldMask, (self.mask, self.weight, self.tuning, self._is_transposed)

    def _hook_onto(self, weight: nn.Parameter) -> None:
        self.weight = weight
        self._zeroed_at: int | None = None
        self._gradient_hook = None
        if weight.is_inference():
            return
        # A frozen weight takes no hook, but keeps one for when it is unfrozen.
        was_trainable = weight.requires_grad
        self._gradient_hook = weight.requires_grad_().register_hook(self._pruned)
        weight.requires_grad_(was_trainable)

    def unhook(self) -> None:
        if self._gradient_hook is not None:
            self._gradient_hook.remove()
        _held_masks.discard(self)

    def zero_pruned(self) -> None:
        # Through `.data`, since a graph that has already used the weight stays valid.
        with torch.inference_mode(self.weight.is_inference()):
            self.weight.data.masked_fill_(self._pruned.like(self.weight), 0)
        self._zeroed_at = version_of(self.weight)

    def is_filled(self, weight: torch.Tensor) -> bool:
        """Whether any entry that the mask prunes is not zero."""
        return bool(weight.detach().ne(0).logical_and_(self._pruned.like(weight)).any())

    def follow(self, module: Product) -> bool:
        """Hooks onto the module's present weight. Returns False if that is not its own."""
        weight = module._parameters.get("weight")
        if not isinstance(weight, nn.Parameter):
            # functional_call and DataParallel only put a stand-in there for a while.
            is_stand_in = weight is not None or getattr(module, "_is_replica", False)
            if not is_stand_in and not any(self.weight is kept for kept in module.parameters()):
                warnings.warn(
                    f"the pruned weight of {type(module).__name__} is now computed from other "
                    "tensors, as by weight_norm, so training will not keep its zeros",
                    stacklevel=1,
                )
            return False
        if weight is not self.weight or (self._gradient_hook is None and not weight.is_inference()):
            # functional_call may lend another model's parameter. A converted one has our zeros.
            is_given = weight is self.weight or weight is self.assigned
            if not is_given and (weight.shape != self.weight.shape or self.is_filled(weight)):
                return False
            self.unhook()
            self._hook_onto(weight)
            _held_masks.add(self)
        return True

    def zero_changes(self) -> None:
        if self.is_filled(self.weight):
            warnings.warn(
                "something has filled the pruned entries of a weight, and they are zero again. If "
                "that was the merge of an adapter, most of its effect is lost: merge it into the "
                "dense model, and prune that",
                stacklevel=1,
            )
        self.zero_pruned()

    def before_forward(self, module: Product) -> None:
        if not self.follow(module):
            return
        if self._zeroed_at != version_of(self.weight):
            self.zero_changes()
        if not (torch.is_grad_enabled() and self.weight.requires_grad):
            return
        # After `.to()` has swapped a tensor's contents, its hooks are listed but not attached.
        self.weight._backward_hooks = self.weight._backward_hooks
        if module.training:
            self._zeroed_at = None  # A step by hand may go through `.data`, and leave no trace.


_held_masks: weakref.WeakSet[HeldMask] = weakref.WeakSet()


def _after_step(optimizer: torch.optim.Optimizer, *_: object) -> None:
    stepped = {id(weight) for group in optimizer.param_groups for weight in group["params"]}
    for held in list(_held_masks):
        if id(held.weight) in stepped:
            if held.weight.grad is not None:
                # A fused optimizer does not, and a kernel is packed again only after that.
                torch.autograd.graph.increment_version(held.weight)
            held.zero_pruned()


def _after_assignment(module: nn.Module, name: str, parameter: nn.Parameter | None) -> None:
    if name == "weight" and (held := held_mask_of(module)):
        held.assigned = parameter


@functools.cache
def _watch_pytorch() -> None:
    register_module_parameter_registration_hook(_after_assignment)
    register_optimizer_step_post_hook(_after_step)


def _before_forward(module: Product, _: object) -> None:
    # Quantisation copies this hook to a module that has no mask.
    if not torch.compiler.is_compiling() and hasattr(module, _ATTRIBUTE):
        getattr(module, _ATTRIBUTE).before_forward(module)


def _after_loading(module: Product, _: object) -> None:
    held: HeldMask = getattr(module, _ATTRIBUTE)
    held.assigned = module._parameters.get("weight")
    if held.follow(module):
        held.zero_pruned()


def held_mask_of(module: nn.Module) -> HeldMask | None:
    held: HeldMask | None = getattr(module, _ATTRIBUTE, None)
    return held


def mask_of(module: nn.Module) -> _engine.Mask | None:
    held = held_mask_of(module)
    return held.mask if held else None


def tuning_of(module: nn.Module) -> Tuning | None:
    held = held_mask_of(module)
    return held.tuning if held else getattr(module, _DENSE_TUNING, None)


def set_tuning(module: Product, tuning: Tuning | None) -> None:
    vars(module).pop(_DENSE_TUNING, None)
    if held := held_mask_of(module):
        held.tuning = tuning
    elif tuning:
        vars(module)[_DENSE_TUNING] = tuning


def hook_forward(module: nn.Module, is_on: bool) -> None:
    """A module with a kernel does without the hook, which costs more than a small product."""
    remove_hook(module._forward_pre_hooks, _before_forward)
    if is_on and hasattr(module, _ATTRIBUTE):
        module.register_forward_pre_hook(_before_forward)


def set_mask(module: Product, mask: _engine.Mask | None, tuning: Tuning | None = None) -> None:
    """Zeroes what the mask prunes, and holds it there. None lets the weight train dense again."""
    if hasattr(module, _ATTRIBUTE):
        getattr(module, _ATTRIBUTE).unhook()
        delattr(module, _ATTRIBUTE)
        remove_hook(module._load_state_dict_post_hooks, _after_loading)
    if mask is not None:
        assert isinstance(module.weight, nn.Parameter)
        held = HeldMask(mask, module.weight, is_transposed=is_transposed(module))
        held.zero_pruned()
        setattr(module, _ATTRIBUTE, held)
        module.register_load_state_dict_post_hook(_after_loading)
    hook_forward(module, is_on=True)
    set_tuning(module, tuning)
