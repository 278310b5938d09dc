from typing import Any

import numpy as np

from shflbw.onnx._graph import Array


class _Lent:
    """NumPy takes an object that gives a capsule, and not the capsule."""

    def __init__(self, capsule: Any) -> None:
        self._capsule = capsule

    def __dlpack__(self, **_: object) -> Any:
        return self._capsule


def adopt(capsule: Any) -> Array:
    """A copy of the engine's tensor, which can be lent to it again."""
    return np.from_dlpack(_Lent(capsule)).copy()
