"""Writes out what ONNX Runtime's transformer optimiser has fused, so that it can be matched."""

from collections.abc import Callable

import numpy as np

from shflbw.onnx._graph import Array, Graph, Node

_PREFIX = "com.microsoft."


def _ints(*values: int) -> Array:
    return np.array(values, np.int64)


def _float(value: float) -> Array:
    return np.array(value, np.float32)


def _uses_outputs_from(graph: Graph, node: Node, first: int, end: int | None = None) -> bool:
    return any(name and not graph.are_only_users([], [name]) for name in node.outputs[first:end])


def _add_norm(graph: Graph, node: Node, total: str, gain: str, bias: str) -> None:
    epsilon = node.attributes.get("epsilon", 1e-12)
    graph.compute(
        "LayerNormalization",
        *filter(None, (total, gain, bias)),
        output=node.output,
        axis=-1,
        epsilon=epsilon,
    )


def _skip_layer_norm(graph: Graph, node: Node) -> None:
    if _uses_outputs_from(graph, node, 1, 3):
        return
    first, second, gain, bias, added = map(node.input, range(5))
    if added:
        # The optimiser may have swapped the two, and the bias belongs to the product.
        if (producer := graph.producer(first)) is None or producer.op != "MatMul":
            first, second = second, first
        first = graph.compute("Add", first, added)
    total = graph.compute("Add", first, second, output=[*node.outputs, "", "", ""][3])
    _add_norm(graph, node, total, gain, bias)


def _embed_layer_norm(graph: Graph, node: Node) -> None:
    ids, segments, words, places, kinds, gain, bias, mask, positions = map(node.input, range(9))
    lengths, total = [*node.outputs, "", ""][1:3]
    if not positions:
        length = graph.compute("Gather", graph.compute("Shape", ids), _ints(1).reshape(()))
        positions = graph.compute("Range", _ints(0).reshape(()), length, _ints(1).reshape(()))
    tokens = graph.compute("Gather", words, ids)
    if segments:
        tokens = graph.compute("Add", tokens, graph.compute("Gather", kinds, segments))
    total = graph.compute("Add", tokens, graph.compute("Gather", places, positions), output=total)
    _add_norm(graph, node, total, gain, bias)
    if lengths:
        counted = mask or graph.compute("Sub", ids, ids)
        graph.compute("ReduceSum", counted, _ints(1), output=lengths, keepdims=0)


def _gelu(graph: Graph, node: Node) -> None:
    x = graph.compute("Add", *node.inputs) if node.input(1) else node.inputs[0]
    share = graph.compute(
        "Add", graph.compute("Erf", graph.compute("Div", x, _float(2**0.5))), _float(1)
    )
    graph.compute("Mul", graph.compute("Mul", x, share), _float(0.5), output=node.output)


def _fused_product(graph: Graph, node: Node) -> None:
    attributes = dict(node.attributes)
    if attributes.pop("activation", b"") != b"Relu":
        return
    result = graph.compute(
        node.op.removeprefix(f"{_PREFIX}Fused"), *filter(None, node.inputs[:3]), **attributes
    )
    if node.input(3):
        result = graph.compute("Add", result, node.input(3))
    graph.compute("Relu", result, output=node.output)


def _mask_rank(graph: Graph, mask: str) -> int | None:
    """1 for the lengths of sequences, and 2 for a flag on each token."""
    if (producer := graph.producer(mask)) is None:
        # An input with one axis may also hold where the sequences start.
        ranks = {entry.name: len(entry.type.tensor_type.shape.dim) for entry in graph.inputs}
        return 2 if ranks.get(mask) == 2 else None
    if producer.op in ("Cast", "Identity"):
        return _mask_rank(graph, producer.inputs[0])
    return 1 if producer.op == "ReduceSum" and producer.attributes.get("keepdims") == 0 else None


def _additive_mask(graph: Graph, node: Node, rank: int) -> str:
    given = graph.compute("Cast", node.input(3), to=7)
    if rank == 1:
        length = graph.compute(
            "Gather", graph.compute("Shape", node.inputs[0]), _ints(1).reshape(())
        )
        places = graph.compute("Range", _ints(0).reshape(()), length, _ints(1).reshape(()))
        is_real = graph.compute("Less", places, graph.compute("Unsqueeze", given, _ints(1)))
    else:
        is_real = graph.compute("Greater", given, _ints(0))
    filler = _float(node.attributes.get("mask_filter_value", -10000))
    return graph.compute(
        "Unsqueeze", graph.compute("Where", is_real, _float(0), filler), _ints(1, 2)
    )


def _attention(graph: Graph, node: Node) -> None:
    x, weight, bias, mask, past, added = map(node.input, range(6))
    matrix, rank = graph.constant(weight), _mask_rank(graph, mask) if mask else 0
    is_special = (
        node.attributes.get("unidirectional")
        or node.attributes.get("do_rotary")
        or len(set(node.attributes.get("qkv_hidden_sizes", ()))) > 1
    )
    if (
        matrix is None
        or rank not in (0, 1, 2)
        or past
        or is_special
        or _uses_outputs_from(graph, node, 1)
    ):
        return
    heads = node.attributes["num_heads"]
    projections = graph.compute("MatMul", x, weight)
    if bias:
        projections = graph.compute("Add", projections, bias)
    split = graph.compute("Reshape", projections, _ints(0, 0, 3, heads, -1))
    parts = graph.compute("Transpose", split, perm=[2, 0, 3, 1, 4])
    queries, keys, values = (graph.compute("Gather", parts, _ints(i).reshape(())) for i in range(3))
    scores = graph.compute("MatMul", queries, graph.compute("Transpose", keys, perm=[0, 1, 3, 2]))
    scale = node.attributes.get("scale") or (matrix.shape[1] / 3 / heads) ** -0.5
    scores = graph.compute("Mul", scores, _float(scale))
    if rank:
        masking = _additive_mask(graph, node, rank)
        added = graph.compute("Add", masking, added) if added else masking
    if added:
        scores = graph.compute("Add", scores, added)
    mixed = graph.compute("MatMul", graph.compute("Softmax", scores, axis=-1), values)
    by_token = graph.compute("Transpose", mixed, perm=[0, 2, 1, 3])
    graph.compute("Reshape", by_token, _ints(0, 0, -1), output=node.output)


# In this order, since attention looks at what gives its mask.
_REWRITES: dict[str, Callable[[Graph, Node], None]] = {
    "EmbedLayerNormalization": _embed_layer_norm,
    "Attention": _attention,
    "SkipLayerNormalization": _skip_layer_norm,
    "BiasGelu": _gelu,
    "Gelu": _gelu,
    "FusedConv": _fused_product,
    "FusedGemm": _fused_product,
}


def unfuse(graph: Graph) -> None:
    """A node with an option that is not known here stays as it is."""
    for op, rewrite in _REWRITES.items():
        for node in graph.nodes(_PREFIX + op):
            rewrite(graph, node)
    graph.drop_unused()
