"""What `prune`, `recover` and `compress` do alike with their arguments."""

import contextlib
from collections.abc import Iterator
from numbers import Integral, Real

import torch
from torch import nn

from shflbw import InputError, _engine
from shflbw.torch._layers import find_layers, unwrap
from shflbw.torch._modules import Accelerated, require_dense_weights
from shflbw.torch._operator import HOW_TO_UNDO
from shflbw.torch._products import all_modules


def check_pattern(sparsity: object, vector: object) -> None:
    if not isinstance(sparsity, Real):
        raise InputError(f"sparsity must be a number such as 0.75, not {sparsity!r}")
    if not isinstance(vector, Integral):
        raise InputError(f"vector must be an int such as 32, not {vector!r}")


def check_seed(seed: object) -> None:
    if not isinstance(seed, int) or not 0 <= seed < 1 << 63:
        raise InputError(f"seed must be an int from 0 to 2**63 - 1, not {seed!r}")


def check_count(name: str, count: object) -> None:
    if not isinstance(count, Integral) or int(count) < 0:
        raise InputError(f"{name} must be an int of 0 or more, not {count!r}")


def checked_model(model: nn.Module) -> nn.Module:
    """The model without a compiler's wrapper, if it can be changed."""
    model = unwrap(model)
    require_dense_weights(model)
    if any(isinstance(module, Accelerated) for module in all_modules(model)):
        raise InputError(f"the model is accelerated; {HOW_TO_UNDO}")
    if any(layer.weight.is_inference() for layer in find_layers(model)):
        raise InputError("the model was built under torch.inference_mode(); build it outside")
    return model


def _uncompiled() -> contextlib.AbstractContextManager[object]:
    """Compiled parts of a model would hide their layers from the hooks."""
    if hasattr(torch.compiler, "set_stance"):
        return torch.compiler.set_stance("force_eager")
    return contextlib.nullcontext()


@contextlib.contextmanager
def undisturbed(model: nn.Module) -> Iterator[None]:
    """Freezes the model in evaluation mode, and lends the engine PyTorch's threads."""
    _engine.set_thread_count(torch.get_num_threads())
    modes = [(module, module.training) for module in model.modules()]
    trainable = [weight for weight in model.parameters() if weight.requires_grad]
    with torch.inference_mode(False), _uncompiled():
        try:
            model.eval()
            model.requires_grad_(False)
            yield
        finally:
            for module, training in modes:
                module.training = training
            for weight in trainable:
                with torch.inference_mode(weight.is_inference()):
                    weight.requires_grad_()
