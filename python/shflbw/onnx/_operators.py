"""Writes each step as a node of the library's operators, which onnx/README.md defines."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from shflbw import _engine
from shflbw._groups import Groups
from shflbw._report import LayerReport
from shflbw.onnx._arrays import adopt
from shflbw.onnx._graph import DOMAIN, Array, Graph, Node
from shflbw.onnx._steps import Attention, Layer, Norm, Normalization, Step

VERSION = 1


def _is_packed(graph: Graph, name: str) -> bool:
    """Whether a tensor passes only between steps, and may stay in their layout."""
    producer = graph.producer(name)
    return (
        isinstance(producer, Step)
        and name not in graph.outputs
        and all(
            isinstance(reader, Step)
            and bool(reader.window) == bool(producer.window)
            and not (isinstance(reader, Attention) and name in reader.inputs[1:])
            for reader in graph.readers(name)
        )
    )


def _stored_values(layer: Layer, groups: Groups) -> dict[str, Array]:
    rows, channels = layer.weight.shape[:2]
    order = groups.row_order.reshape(-1)
    positions = np.argsort(order, kind="stable")[-rows:]
    values = groups.gather(layer.weight.reshape(rows, -1))
    scales = np.ones(rows, np.float32)
    if layer.in_int8:
        offsets = [0, *groups.keep.sum(1).cumsum().tolist()]
        rounded = _engine.round_values(
            values,
            layer.weight.shape,
            order.tolist(),
            offsets,
            groups.keep.nonzero()[1].tolist(),
            layer.balance,
        )
        values, scales = adopt(rounded[0]), adopt(rounded[1])[positions]
    balance = layer.balance if layer.in_int8 else []
    return {
        "values": values,
        "places": np.flatnonzero(groups.keep).astype(np.int32),
        "positions": positions.astype(np.int32),
        "scales": scales,
        "bias": layer.bias.astype(np.float32),
        "balance": np.array(balance or [1] * channels, np.float32),
        "output_balance": np.array(
            layer.output_balance or [1] * rows if layer.gives_bytes else [1], np.float32
        ),
    }


def _reports(layer: Layer, groups: Groups) -> list[LayerReport]:
    kept = np.zeros(len(layer.weight) + 1)
    kept[groups.row_order] = groups.keep.mean(1)[:, None]
    fused = (
        ["residual"] * (len(layer.inputs) > 1)
        + [layer.activation.lower()]
        + ["layer norm"] * bool(layer.norm)
    )
    remarks = [
        layer.why_f32,
        "with " + ", ".join(filter(None, fused)) if any(fused) else "",
        "hands on bytes" * layer.gives_bytes,
    ]
    reports = []
    first = 0
    for name, rows in layer.parts:
        sparsity = 1 - float(kept[first : first + rows].mean())
        zeros = float((layer.weight[first : first + rows] == 0).mean())
        unused = f"{zeros:.0%} of it is zero, but not in groups" if zeros > sparsity + 0.25 else ""
        action = f"{'sparse' if sparsity else 'dense'} {'int8' if layer.in_int8 else 'f32'}"
        reports.append(
            LayerReport(
                name,
                (rows, *layer.weight.shape[1:]),
                sparsity,
                action,
                "; ".join(filter(None, [unused, *remarks])),
            )
        )
        first += rows
    return reports


class _NodeMaker:
    def __init__(self, graph: Graph, step: Step) -> None:
        self._graph = graph
        self._step = step
        residual = step.input(1) if isinstance(step, Layer) else ""
        packed = [int(_is_packed(graph, name)) for name in (step.inputs[0], residual, step.output)]
        self._attributes: dict[str, Any] = {"version": VERSION, "packed": packed}
        if step.window:
            height, width, stride, padding = step.window
            self._attributes |= {
                "kernel_shape": [height, width],
                "strides": [stride] * 2,
                "pads": [padding] * 4,
            }

    def _node(
        self,
        op: str,
        inputs: list[str],
        norm: Normalization | None = None,
        name: str = "",
        **attributes: Any,
    ) -> Node:
        if norm:
            inputs = inputs + [
                self._graph.add_constant(values.astype(np.float32), "norm") for values in norm[:2]
            ]
            attributes["epsilon"] = norm.epsilon
        return Node(
            f"{DOMAIN}.{op}",
            inputs,
            self._step.outputs,
            self._attributes | attributes,
            self._graph.new_name(f"{name}:{op}".lstrip(":")),
        )

    def product(self, layer: Layer, groups: Groups) -> Node:
        name = layer.parts[0][0]
        stored = [
            self._graph.add_constant(values, f"{name}.{part}")
            for part, values in _stored_values(layer, groups).items()
        ]
        op = "SparseConv" if layer.window else "SparseLinear"
        op += "Add" * (len(layer.inputs) > 1) + layer.activation + "Norm" * bool(layer.norm)
        low, high = map(float, layer.output_range)
        return self._node(
            op,
            [layer.inputs[0], *stored, *layer.inputs[1:]],
            layer.norm,
            name,
            grid=[*groups.keep.shape, groups.row_order.shape[1]],
            gives_bytes=int(layer.gives_bytes),
            **({"low": low, "high": high} if layer.window else {}),
        )

    def other(self) -> Node:
        step = self._step
        if isinstance(step, Attention):
            op = "MaskedSelfAttention" if step.input(1) else "SelfAttention"
            return self._node(op, step.inputs, heads=step.heads, scale=step.scale)
        if isinstance(step, Norm):
            return self._node("TokenNorm", step.inputs, step.norm)
        return self._node("ByteMaxPool", step.inputs)


def write_operators(graph: Graph, groups: Mapping[Layer, Groups]) -> list[LayerReport]:
    nodes = []
    reports = []
    for step in graph.needed(graph.outputs):
        if isinstance(step, Layer):
            nodes.append(_NodeMaker(graph, step).product(step, groups[step]))
            reports += _reports(step, groups[step])
        elif isinstance(step, Step):
            nodes.append(_NodeMaker(graph, step).other())
    for node in nodes:
        graph.add(node)
    return reports
