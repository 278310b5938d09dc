"""Fuses what follows a layer: the residual, the activation and the layer norm."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from shflbw.onnx._graph import Array, Graph, Node
from shflbw.onnx._layers import absorb, layers_of
from shflbw.onnx._steps import Layer, Norm, Normalization, Step

_erf = np.vectorize(math.erf)
_ACTIVATIONS: dict[str, Callable[[Array], Array]] = {
    "Relu": lambda x: np.maximum(x, 0),
    "Gelu": lambda x: x * (1 + _erf(x / 2**0.5)) / 2,
    "Swish": lambda x: x / (1 + np.exp(-x)),
}
_ELEMENTWISE: dict[str, Callable[..., Array]] = {
    "Add": np.add,
    "Div": np.divide,
    "Erf": _erf,
    "Identity": lambda x: x,
    "Mul": np.multiply,
    "Sigmoid": lambda x: 1 / (1 + np.exp(-x)),
    **_ACTIVATIONS,
}
_TRIED_VALUES = np.array([-100, *np.linspace(-6, 6, 49), 100])
_MOST_ACTIVATION_NODES = 8
_NORM_WRITTEN_OUT = ("Pow", "ReduceMean", "Add", "Sqrt", "Div", "Mul", "Add")


def _next_elementwise(graph: Graph, known: dict[str, Array]) -> tuple[Node, Array] | None:
    """A node that needs only the known tensors and scalars, with its result."""
    for node in (node for name in known for node in graph.readers(name)):
        is_exact = (
            node.attributes.get("approximate", b"none") == b"none"
            and node.attributes.get("alpha", 1) == 1
        )
        if node.op not in _ELEMENTWISE or node.output in known or not is_exact:
            continue
        scalars = {
            name: value
            for name in node.inputs
            if (value := graph.constant(name)) is not None and value.shape in ((), (1,))
        }
        values = scalars | known
        if set(node.inputs) <= set(values):
            return node, _ELEMENTWISE[node.op](*(values[name] for name in node.inputs))
    return None


def _fuse_activation(graph: Graph, layer: Layer) -> None:
    """Exporters spell one function in many ways, so it is known by its values."""
    known = {layer.output: _TRIED_VALUES}
    nodes: list[Node] = []
    while len(nodes) < _MOST_ACTIVATION_NODES and (found := _next_elementwise(graph, known)):
        node, result = found
        nodes.append(node)
        for name, function in _ACTIVATIONS.items():
            if np.allclose(
                result, function(_TRIED_VALUES), rtol=1e-6, atol=1e-6
            ) and graph.are_only_users(nodes, known):
                layer.activation = name
                absorb(graph, layer, nodes)
                return
        known[node.output] = result


def _fuse_residual(graph: Graph, layer: Layer, seen: Mapping[str, Array]) -> None:
    node = graph.only_reader(layer.output, "Add")
    residual = node.other_input(layer.output) if node else ""
    if node is None or residual == layer.output or graph.constant(residual) is not None:
        return
    # Any other tensor may have this shape only by chance.
    is_shortcut = isinstance(graph.producer(residual), Step) or any(
        residual in earlier.reads() for earlier in graph.needed([layer.output])
    )
    if is_shortcut and residual in seen and seen[residual].shape == seen[layer.output].shape:
        absorb(graph, layer, [node], residual)


def _averages_channels(graph: Graph, node: Node) -> bool:
    axes = graph.constant(node.input(1)) if node.input(1) else node.attributes.get("axes")
    return (
        node.op == "ReduceMean"
        and np.array_equal(np.asarray(axes), [-1])
        and node.attributes.get("keepdims", 1) == 1
    )


def _written_out_norm(graph: Graph, mean: Node) -> tuple[list[Node], list[Array | None]] | None:
    """As exporters write it below opset 17: its nodes, and the gain, the bias and the epsilon."""
    deviation = graph.only_reader(mean.output, "Sub")
    if (
        deviation is None
        or deviation.inputs != [mean.inputs[0], mean.output]
        or not _averages_channels(graph, mean)
    ):
        return None
    nodes = [mean, deviation]
    for op in _NORM_WRITTEN_OUT:
        following = next((node for node in graph.readers(nodes[-1].output) if node.op == op), None)
        if following is None:
            return None
        nodes.append(following)
    square, variance, widened, root, divided, scaled, moved = nodes[2:]
    if (
        graph.constant(square.inputs[1]) != 2
        or not _averages_channels(graph, variance)
        or divided.inputs != [deviation.output, root.output]
        or not graph.are_only_users(nodes, [node.output for node in nodes[:-1]])
    ):
        return None
    pairs = (scaled, divided), (moved, scaled), (widened, variance)
    return nodes, [graph.constant(node.other_input(before.output)) for node, before in pairs]


def _norm_from(graph: Graph, first: Node, layer: Layer) -> tuple[list[Node], Normalization] | None:
    """The layer norm of the layer's output that starts with this node."""
    found = _written_out_norm(graph, first) if first.op == "ReduceMean" else None
    if (
        first.op == "LayerNormalization"
        and first.attributes.get("axis", -1) == -1
        and not any(first.outputs[1:])
    ):
        given_bias = graph.constant(first.input(2)) if first.input(2) else np.zeros_like(layer.bias)
        found = (
            [first],
            [
                graph.constant(first.input(1)),
                given_bias,
                np.array(first.attributes.get("epsilon", 1e-5)),
            ],
        )
    if found is None or first.inputs[0] != layer.output:
        return None
    nodes, (gain, bias, epsilon) = found
    if (
        gain is None
        or bias is None
        or epsilon is None
        or not gain.shape == bias.shape == layer.bias.shape
    ):
        return None
    return nodes, Normalization(gain, bias, float(epsilon.item()))


def _fuse_norms(graph: Graph, layer: Layer) -> None:
    """If others read the sum too, as before a pre-norm block, the norm is a step of its own."""
    for first in list(graph.readers(layer.output)):
        if (found := _norm_from(graph, first, layer)) is None:
            continue
        nodes, norm = found
        if graph.are_only_users(nodes, [layer.output]):
            layer.norm = norm
            absorb(graph, layer, nodes)
            return
        graph.remove(*nodes)
        graph.add(Norm(inputs=[layer.output], outputs=[nodes[-1].output], norm=norm))


def fuse_epilogues(graph: Graph, seen: Mapping[str, Array]) -> None:
    """`seen` has the tensors of one run, or nothing. A residual's shape must have been seen."""
    # Of two layers that meet in a sum, the later takes it.
    for layer in reversed(layers_of(graph)):
        _fuse_residual(graph, layer, seen)
        _fuse_activation(graph, layer)
        if layer.window is None:
            _fuse_norms(graph, layer)
