"""Finds self-attention between layers, and makes one step of it.

Exporters reshape, transpose and scale in many orders. So this follows only the kinds of node,
and then checks on the tensors of a run that they compute attention.
"""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from shflbw.onnx._graph import Array, Graph, Node
from shflbw.onnx._steps import Attention, Layer

_COPYING = ("Cast", "Dropout", "Identity")
_ARRANGING = (*_COPYING, "Gather", "Reshape", "Slice", "Split", "Squeeze", "Transpose")
_LOWEST = float(np.finfo(np.float32).min)


class _NotAttentionError(Exception):
    pass


@dataclass
class _Match:
    graph: Graph
    seen: Mapping[str, Array]
    scale: float = 1
    masking: Node | None = None
    """An Add, or a Where that fills scores with a very low one."""
    mask_inputs: list[str] = field(default_factory=list)

    def producer(self, name: str) -> Node:
        if (node := self.graph.producer(name)) is None:
            raise _NotAttentionError
        return node

    def value(self, name: str) -> Array:
        constant = self.graph.constant(name)
        if constant is None and name not in self.seen:
            raise _NotAttentionError
        return self.seen[name] if constant is None else constant

    def follows_from(self, name: str, is_source: Callable[[Node], bool]) -> bool:
        """Whether the tensor needs only constants and such nodes."""
        node = self.graph.producer(name)
        if self.graph.constant(name) is not None or (node is not None and is_source(node)):
            return True
        return node is not None and all(self.follows_from(x, is_source) for x in node.reads())

    def follows_from_shapes(self, name: str) -> bool:
        return self.follows_from(name, lambda node: node.op == "Shape")

    def gives_last_extent(self, node: Node) -> bool:
        """That is the width of a head. Other extents change with the input."""
        if node.op == "Shape":
            return bool(node.attributes.get("start") == -1)
        source = self.graph.producer(node.input(0))
        if node.op not in ("Gather", "Slice") or source is None or source.op != "Shape":
            return False
        index = self.graph.constant(node.inputs[1])
        last = self.value(source.output).size - 1
        return index is not None and index.size == 1 and index.item() in (-1, last)

    def before_scaling(self, name: str, passed: tuple[str, ...]) -> Node:
        """The node that gives this tensor, but for factors, which go into the scale."""
        while True:
            node = self.producer(name)
            if node.op in passed and all(map(self.follows_from_shapes, node.reads()[1:])):
                name = node.inputs[0]
                continue
            if node.op not in ("Mul", "Div"):
                return node
            name, factor = node.inputs[
                :: -1 if node.op == "Mul" and self.value(node.inputs[0]).size == 1 else 1
            ]
            if self.value(factor).size != 1 or not self.follows_from(
                factor, self.gives_last_extent
            ):
                raise _NotAttentionError
            self.scale *= float(self.value(factor).item()) ** (1 if node.op == "Mul" else -1)

    def softmax_before(self, name: str) -> Node:
        node = self.producer(name)
        if node.op == "Where" and self.producer(node.inputs[0]).op == "IsNaN":
            if self.value(node.inputs[1]).any():
                raise _NotAttentionError
            return self.softmax_before(node.inputs[2])
        if node.op in _COPYING:
            return self.softmax_before(node.inputs[0])
        if node.op != "Softmax":
            raise _NotAttentionError
        return node

    def product_before(self, scores: str) -> Node:
        """That of the queries and the keys. Notes the mask on the way."""
        node = self.producer(scores)
        if node.op in _COPYING:
            return self.product_before(node.inputs[0])
        ways = [scores]
        if node.op in ("Add", "Where"):
            self.masking, ways = node, node.inputs[-2:]
        for way in ways:
            trial = _Match(self.graph, self.seen)
            try:
                product = trial.before_scaling(way, _COPYING)
            except _NotAttentionError:
                continue
            if product.op == "MatMul":
                self.scale *= trial.scale
                self.mask_inputs = (
                    ["" if name == way else name for name in node.inputs] if self.masking else []
                )
                return product
        raise _NotAttentionError

    def layer_before(self, name: str) -> Layer:
        layer = self.before_scaling(name, _ARRANGING)
        if not isinstance(layer, Layer) or layer.window is not None:
            raise _NotAttentionError
        return layer

    def tokens_after(self, name: str) -> str:
        """The heads side by side again."""
        while self.value(name).ndim != 3:
            readers = [node for node in self.graph.readers(name) if node.op != "Shape"]
            if len(readers) != 1 or readers[0].op not in _ARRANGING:
                raise _NotAttentionError
            name = readers[0].output
        return name

    def added_parts(self) -> list[str | Array]:
        """The inputs of a Where that gives what to add to the scores."""
        condition, *ways = self.mask_inputs
        name = next(filter(None, ways))
        fill = self.value(name)
        if fill.size != 1 or not fill.item() < -1e3 or not self.follows_from_shapes(name):
            raise _NotAttentionError
        # The lowest number swallows a score, so a query with no key weighs all keys alike.
        added = np.array(min(fill.item(), _LOWEST), np.float32)
        return [condition, *(added if way else np.zeros((), np.float32) for way in ways)]

    def mask_values(self) -> Array:
        if self.masking is None:
            return np.zeros((), np.float32)
        if self.masking.op == "Add":
            return self.value(next(filter(None, self.mask_inputs)))
        parts = self.added_parts()
        return np.where(*(self.value(part) if isinstance(part, str) else part for part in parts))

    def add_mask(self) -> str:
        assert self.masking is not None
        if self.masking.op == "Add":
            return next(filter(None, self.mask_inputs))
        return self.graph.compute("Where", *self.added_parts())


def _attended(projections: Array, heads: int, scale: float, mask: Array) -> Array:
    batch, length, _ = projections.shape
    queries, keys, values = projections.reshape(batch, length, 3, heads, -1).transpose(
        2, 0, 3, 1, 4
    )
    scores = scale * queries @ keys.swapaxes(2, 3) + mask
    weights = np.exp(scores - np.maximum(scores.max(-1, keepdims=True), _LOWEST))
    mixed: Array = weights / np.maximum(weights.sum(-1, keepdims=True), 1) @ values
    return mixed.swapaxes(1, 2).reshape(batch, length, -1)


def _stacked(graph: Graph, layers: list[Layer]) -> Layer:
    if len(layers) == 1:
        return layers[0]
    return Layer(
        inputs=list(layers[0].inputs),
        outputs=[graph.new_name("projections")],
        parts=[part for layer in layers for part in layer.parts],
        weight=np.concatenate([layer.weight for layer in layers]),
        bias=np.concatenate([layer.bias for layer in layers]),
    )


def _fuse(graph: Graph, seen: Mapping[str, Array], mixing: Node) -> None:
    """`mixing` may be the product of the attention's weights and its values."""
    match = _Match(graph, seen)
    softmax = match.softmax_before(mixing.inputs[0])
    sources = [*match.product_before(softmax.inputs[0]).inputs, mixing.inputs[1]]
    layers = list(dict.fromkeys(map(match.layer_before, sources)))
    output = match.tokens_after(mixing.output)
    scores, mask, expected = match.value(softmax.output), match.mask_values(), match.value(output)
    batch, length, width = expected.shape
    if (
        length < 2  # One token attends to itself, whatever the queries and keys.
        or mask.dtype != np.float32
        or len({layer.inputs[0] for layer in layers}) != 1
        or any(
            match.value(layer.output).shape != (batch, length, 3 * width // len(layers))
            for layer in layers
        )
        or scores.shape[:1] + scores.shape[2:] != (batch, length, length)
        or width % scores.shape[1] != 0
        or (match.masking and mask.shape[-1:] != (length,))
    ):
        raise _NotAttentionError
    projections = np.concatenate([match.value(layer.output) for layer in layers], -1)
    error = _attended(projections, scores.shape[1], match.scale, mask) - expected
    # Nothing else may need what lies inside, such as the keys for a cache.
    others = graph.needed([*graph.outputs, *filter(None, match.mask_inputs)], given=[output])
    if set(layers) & set(others) or not np.linalg.norm(error) <= 1e-3 * np.linalg.norm(expected):
        raise _NotAttentionError
    stacked = _stacked(graph, layers)
    graph.add(stacked)
    inputs = [stacked.output, *([match.add_mask()] if match.masking else [])]
    graph.add(Attention(inputs=inputs, outputs=[output], heads=scores.shape[1], scale=match.scale))
    graph.drop_unused()


def fuse_attention(graph: Graph, seen: Mapping[str, Array]) -> None:
    """`seen` has the tensors of one run."""
    for node in graph.nodes("MatMul"):
        if graph.producer(node.output) is node:
            with contextlib.suppress(_NotAttentionError):
                _fuse(graph, seen, node)
