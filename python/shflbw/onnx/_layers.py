"""Turns each product with a constant weight into a Layer, with its bias and batch norm."""

import numpy as np

from shflbw._report import LayerReport
from shflbw.onnx._graph import Array, Graph, Node, nodes_in, subgraphs
from shflbw.onnx._steps import Layer, Window

_PRODUCTS = ("MatMul", "Gemm", "Conv")
_OTHER_PRODUCTS = (
    "ConvTranspose",
    "LSTM",
    "GRU",
    "RNN",
    "Einsum",
    "com.microsoft.Attention",
    "com.microsoft.FusedMatMul",
    "com.microsoft.FusedGemm",
    "com.microsoft.FusedConv",
)


class NoKernelError(Exception):
    """Says why a node stays as it is."""


def window_of(node: Node, kernel: tuple[int, ...]) -> Window:
    """Of a convolution or a pooling."""
    attributes = node.attributes
    strides, pads = attributes.get("strides", [1]), attributes.get("pads", [0])
    if len(kernel) != 2:
        raise NoKernelError("no kernel takes a window that is not two-dimensional")
    if attributes.get("group", 1) != 1:
        raise NoKernelError("no kernel takes a grouped convolution")
    if set(attributes.get("dilations", [1])) != {1}:
        raise NoKernelError("no kernel takes a dilated window")
    if len(set(strides)) != 1:
        raise NoKernelError("no kernel takes two different strides")
    if (
        len(set(pads)) != 1
        or attributes.get("ceil_mode")
        or attributes.get("auto_pad", b"").startswith(b"SAME")
    ):
        raise NoKernelError("no kernel takes padding that may differ between the sides")
    return kernel[0], kernel[1], strides[0], pads[0]


def _name_of(graph: Graph, node: Node) -> str:
    """Exporters rename a weight that they transpose, but not its bias."""
    if node.input(1).endswith("weight"):
        return node.input(1)
    addition = graph.only_reader(node.output, "Add")
    bias = node.input(2) or (addition.other_input(node.output) if addition else "")
    return (
        bias.removesuffix("bias") + "weight"
        if bias.endswith(".bias")
        else node.name or node.input(1)
    )


def _for_each_row(values: Array | None, rows: int, trailing: int, most_axes: int) -> Array | None:
    """[rows], if `values` varies only along the axis that has `trailing` after it."""
    if values is None or values.ndim > most_axes:
        return None
    varies_by_row = values.ndim > trailing and values.shape[-1 - trailing] == values.size == rows
    return np.broadcast_to(values.reshape(-1), rows) if varies_by_row or values.size == 1 else None


def _layer_of(graph: Graph, node: Node, stored: Array) -> Layer:
    if node.op not in _PRODUCTS:
        raise NoKernelError(f"no kernel takes this form of {node.op}")
    if stored.dtype != np.float32:
        raise NoKernelError(f"it is {stored.dtype}; export the model in float32")
    if graph.constant(node.input(1)) is None or node.attributes.get("transA"):
        raise NoKernelError("no kernel takes a weight on the left, or a transposed input")
    window = window_of(node, stored.shape[2:]) if node.op == "Conv" else None
    if (window is None and stored.ndim != 2) or stored.size == 0:
        raise NoKernelError("it is no matrix")
    weight = stored if window or node.attributes.get("transB") else stored.T
    bias = _for_each_row(
        graph.constant(node.input(2)) if node.input(2) else np.zeros(1), len(weight), 0, 2
    )
    if bias is None:
        raise NoKernelError("what it adds is no constant bias")
    return Layer(
        inputs=node.inputs[:1],
        outputs=[node.output],
        parts=[(_name_of(graph, node), len(weight))],
        weight=np.multiply(weight, np.float32(node.attributes.get("alpha", 1)), order="C"),
        bias=(bias * node.attributes.get("beta", 1)).astype(np.float32),
        window=window,
    )


def absorb(graph: Graph, layer: Layer, nodes: list[Node], residual: str = "") -> None:
    """The layer gives the output of the last of these nodes from now on."""
    graph.remove(layer, *nodes)
    layer.inputs += [residual] if residual else []
    layer.outputs = [nodes[-1].output]
    graph.add(layer)


def _fold_bias(graph: Graph, layer: Layer) -> bool:
    node = graph.only_reader(layer.output, "Add")
    if node is None:
        return False
    added = graph.constant(node.other_input(layer.output))
    bias = _for_each_row(added, len(layer.bias), *((2, 4) if layer.window else (0, 1)))
    if bias is not None:
        layer.bias = layer.bias + bias
        absorb(graph, layer, [node])
    return bias is not None


def _fold_batch_norm(graph: Graph, layer: Layer) -> bool:
    node = graph.only_reader(layer.output, "BatchNormalization")
    if (
        node is None
        or layer.window is None
        or len(node.outputs) > 1
        or node.attributes.get("training_mode")
    ):
        return False
    parts = [
        part.astype(np.float64) for part in map(graph.constant, node.inputs[1:]) if part is not None
    ]
    if len(parts) != 4:
        return False
    gain, bias, mean, variance = parts
    factors = gain / np.sqrt(variance + node.attributes.get("epsilon", 1e-5))
    layer.weight = (layer.weight * factors[:, None, None, None]).astype(np.float32)
    layer.bias = ((layer.bias - mean) * factors + bias).astype(np.float32)
    absorb(graph, layer, [node])
    return True


def make_layers(graph: Graph) -> list[LayerReport]:
    """Returns the weights that are left as they are."""
    left = []
    for node in graph.nodes(*_PRODUCTS, *_OTHER_PRODUCTS):
        constants = (graph.constant(name) for name in (node.input(1), node.input(0)))
        stored = next((values for values in constants if values is not None), None)
        if stored is None:
            continue
        try:
            layer = _layer_of(graph, node, stored)
        except NoKernelError as reason:
            left.append(LayerReport(_name_of(graph, node), stored.shape, 0, "left", str(reason)))
            continue
        graph.add(layer)
        while _fold_bias(graph, layer) or _fold_batch_norm(graph, layer):
            pass
    for node in graph.nodes():
        for inner in (inner for body in subgraphs(node.proto) for inner in nodes_in(body)):
            if (
                inner.op_type in _PRODUCTS
                and (stored := graph.constant(inner.input[1])) is not None
            ):
                left.append(
                    LayerReport(
                        inner.input[1], stored.shape, 0, "left", f"it is used inside {node.op}"
                    )
                )
    return left


def layers_of(graph: Graph) -> list[Layer]:
    """Each after those that it depends on."""
    return [node for node in graph.needed(graph.outputs) if isinstance(node, Layer)]
