"""Stores the tables of embeddings in int8. ONNX's own operators restore the rows that are read."""

import numpy as np
import onnx

from shflbw._report import LayerReport
from shflbw.onnx._graph import Graph

_LEAST_ENTRIES = 1 << 16
_LARGEST_BYTE = 127
_MOST_COLUMN_ERROR = 0.1


def round_embeddings(graph: Graph) -> list[LayerReport]:
    reports = []
    stored: dict[str, tuple[str, str]] = {}
    for node in graph.nodes("Gather"):
        name, ids = node.inputs
        table = graph.constant(name)
        if (
            table is None
            or table.dtype != np.float32
            or table.ndim != 2
            or table.size < _LEAST_ENTRIES
        ):
            continue
        if (
            node.attributes.get("axis", 0) != 0
            or graph.constant(ids) is not None
            or not np.isfinite(table).all()
        ):
            continue
        if name not in stored:
            scales = np.abs(table).max(1, keepdims=True) / np.float32(_LARGEST_BYTE)
            rounded = np.rint(table / np.maximum(scales, np.finfo(np.float32).tiny)).astype(np.int8)
            # A row's scale would drown columns that are all small.
            errors = np.linalg.norm(rounded * scales - table, axis=0)
            if (errors > _MOST_COLUMN_ERROR * np.linalg.norm(table, axis=0)).any():
                continue
            stored[name] = (
                graph.add_constant(rounded, f"{name}.values"),
                graph.add_constant(scales, f"{name}.scales"),
            )
            reports.append(
                LayerReport(
                    name, table.shape, 0, "left", "it is an embedding, and is stored in int8"
                )
            )
        rows, row_scales = (graph.compute("Gather", part, ids) for part in stored[name])
        graph.compute(
            "Mul",
            graph.compute("Cast", rows, to=onnx.TensorProto.FLOAT),
            row_scales,
            output=node.output,
        )
    return reports
