"""Makes the ONNX file of a pruned model run on sparse kernels in ONNX Runtime."""

import importlib.util
import os
from collections.abc import Iterable
from typing import Any, Literal

from shflbw._report import LayerReport, Report
from shflbw.onnx._library import library

__all__ = ["LayerReport", "Report", "accelerate", "library"]


def accelerate(
    source: str | os.PathLike[str],
    target: str | os.PathLike[str],
    weights: Literal["f32", "int8"] = "int8",
    batches: Iterable[Any] | None = None,
) -> Report:
    """Writes `target`, in which the layers of `source` are operators of `library()`.

    The groups of each weight are found from its zeros. A batch is a dict of arrays by input name,
    or the arrays in order, or the only array. In int8, batches tune the rounding, and let
    convolutions hand on bytes, which is about twice as fast. A few hundred examples are enough.
    Without the library, `target` runs dense.

    The report says what became of each weight. `source` is never changed.
    """
    # Serving needs only `library`, and so none of these.
    for module in ("numpy", "onnx", "onnxruntime"):
        found = importlib.util.find_spec(module)
        if found is None or found.origin is None:
            raise ModuleNotFoundError(
                f"this needs {module}: pip install numpy onnx onnxruntime", name=module
            )
    from shflbw.onnx._accelerate import accelerate_file

    return accelerate_file(source, target, weights, batches)
