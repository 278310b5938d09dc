"""Prunes PyTorch models to the Shfl-BW pattern, and runs them on sparse CPU kernels."""

import importlib.util

from shflbw._openmp import share_with_pytorch

if importlib.util.find_spec("torch") is None:
    raise ModuleNotFoundError("shflbw.torch needs PyTorch: pip install torch", name="torch")
share_with_pytorch()

from shflbw.torch._accelerate import accelerate, decelerate
from shflbw.torch._compress import compress
from shflbw.torch._files import load, save
from shflbw.torch._prune import prune
from shflbw.torch._recover import recover
from shflbw.torch._report import LayerReport, Report, Trial
from shflbw.torch._zeros import restore_masks

__all__ = [
    "LayerReport",
    "Report",
    "Trial",
    "accelerate",
    "compress",
    "decelerate",
    "load",
    "prune",
    "recover",
    "restore_masks",
    "save",
]
