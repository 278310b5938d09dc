"""Keeps the process to one pool of OpenMP threads."""

import ctypes
import functools
import importlib.util
from pathlib import Path


@functools.cache
def share_with_pytorch() -> None:
    """Makes extensions that are loaded from now on use PyTorch's OpenMP runtime, if it has one.

    Each wheel brings a runtime under a name of its own. With two, the idle threads of one would
    spin on the cores that the other needs. PyTorch itself makes its runtime global in this way.
    """
    package = importlib.util.find_spec("torch")
    if package is None or package.origin is None:
        return
    folder = Path(package.origin).parent
    for runtime in [*folder.glob("lib/libgomp*.so*"), *folder.glob("../torch.libs/libgomp*.so*")]:
        ctypes.CDLL(str(runtime), mode=ctypes.RTLD_GLOBAL)
