"""An ONNX graph that can be searched and changed."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import onnx
from numpy.typing import NDArray
from onnx import helper, numpy_helper
from onnx.reference import ReferenceEvaluator

Array: TypeAlias = NDArray[Any]

DOMAIN = "shflbw"

# What exporters leave between a stored weight and its use.
_FOLDED = {
    "Cast",
    "Concat",
    "Constant",
    "Div",
    "Identity",
    "Mul",
    "Reshape",
    "Slice",
    "Split",
    "Sqrt",
    "Squeeze",
    "Transpose",
    "Unsqueeze",
}


@dataclass(eq=False)
class Node:
    op: str
    """With its domain and a dot before it, unless that is ONNX's own."""
    inputs: list[str]
    outputs: list[str]
    attributes: dict[str, Any] = field(default_factory=dict)
    name: str = ""
    proto: onnx.NodeProto | None = None
    """What it was read from, which is written again as it is."""

    @property
    def output(self) -> str:
        return self.outputs[0]

    def input(self, index: int) -> str:
        """Empty for an optional one that is absent."""
        return self.inputs[index] if index < len(self.inputs) else ""

    def other_input(self, name: str) -> str:
        return self.inputs[1] if self.inputs[0] == name else self.inputs[0]

    def reads(self) -> list[str]:
        """Its inputs, and every name in its subgraphs."""
        inner = [name for graph in subgraphs(self.proto) for name in _names_in(graph)]
        return [name for name in dict.fromkeys(self.inputs + inner) if name]

    def to_proto(self) -> onnx.NodeProto:
        domain, _, op = self.op.rpartition(".")
        return self.proto or helper.make_node(
            op, self.inputs, self.outputs, self.name, domain=domain, **self.attributes
        )


def subgraphs(node: onnx.NodeProto | None) -> Iterator[onnx.GraphProto]:
    for attribute in node.attribute if node else ():
        yield from [attribute.g] if attribute.HasField("g") else attribute.graphs


def nodes_in(graph: onnx.GraphProto) -> Iterator[onnx.NodeProto]:
    """Those of its subgraphs too."""
    for node in graph.node:
        yield node
        for inner in subgraphs(node):
            yield from nodes_in(inner)


def _names_in(graph: onnx.GraphProto) -> Iterator[str]:
    yield from (output.name for output in graph.output)
    for node in nodes_in(graph):
        yield from (*node.input, *node.output)
        for inner in subgraphs(node):
            yield from (output.name for output in inner.output)


class Graph:
    def __init__(self, model: onnx.ModelProto) -> None:
        self._model = model
        self.opset = next(
            (entry.version for entry in model.opset_import if entry.domain in ("", "ai.onnx")), 0
        )
        self._initializers = {tensor.name: tensor for tensor in model.graph.initializer}
        self.inputs = [entry for entry in model.graph.input if entry.name not in self._initializers]
        self.outputs = [entry.name for entry in model.graph.output]
        # Inputs with a default, which a caller may replace. Old exporters list every weight so.
        self._optional = {
            entry.name: entry for entry in model.graph.input if entry.name in self._initializers
        }
        if len(self._optional) == len(self._initializers):
            self._optional = {}
        self._nodes: dict[Node, None] = {}
        self._producers: dict[str, Node] = {}
        self._readers: dict[str, list[Node]] = defaultdict(list)
        self._constants: dict[str, Array | None] = {}
        self._taken = {
            *_names_in(model.graph),
            *self._initializers,
            *(entry.name for entry in self.inputs),
        }
        for proto in model.graph.node:
            op = (
                proto.op_type
                if proto.domain in ("", "ai.onnx")
                else f"{proto.domain}.{proto.op_type}"
            )
            attributes = {
                entry.name: helper.get_attribute_value(entry) for entry in proto.attribute
            }
            self.add(Node(op, list(proto.input), list(proto.output), attributes, proto.name, proto))

    def nodes(self, *ops: str) -> list[Node]:
        """All, or those of some operators, in the order of their adding."""
        return [node for node in self._nodes if not ops or node.op in ops]

    def producer(self, name: str) -> Node | None:
        return self._producers.get(name)

    def readers(self, name: str) -> list[Node]:
        return self._readers[name]

    def only_reader(self, name: str, *ops: str) -> Node | None:
        """The one node that uses the tensor, if it has one of these operators."""
        readers = self.readers(name)
        is_only = len(readers) == 1 and name not in self.outputs and readers[0].op in ops
        return readers[0] if is_only else None

    def are_only_users(self, nodes: list[Node], names: Iterable[str]) -> bool:
        return all(
            name not in self.outputs and set(self.readers(name)) <= set(nodes) for name in names
        )

    def constant(self, name: str) -> Array | None:
        if name not in self._constants:
            self._constants[name] = self._evaluate(name)
        return self._constants[name]

    def _evaluate(self, name: str) -> Array | None:
        if name in self._initializers and name not in self._optional:
            return numpy_helper.to_array(self._initializers[name])
        node = self.producer(name)
        if (
            node is None
            or node.op not in _FOLDED
            or any(self.constant(given) is None for given in node.reads())
        ):
            return None
        feeds = {given: self.constant(given) for given in node.reads()}
        results = ReferenceEvaluator(node.to_proto(), opsets={"": self.opset}).run(None, feeds)
        return np.asarray(dict(zip(node.outputs, results, strict=True))[name])

    def new_name(self, wish: str) -> str:
        name, count = wish, 0
        while name in self._taken:
            count += 1
            name = f"{wish}_{count}"
        self._taken.add(name)
        return name

    def add_constant(self, values: Array, wish: str = "constant") -> str:
        name = self.new_name(wish)
        self._initializers[name] = numpy_helper.from_array(values, name)
        return name

    def add(self, node: Node) -> None:
        """It takes the place of any node that gives one of its outputs."""
        self.remove(*filter(None, map(self.producer, node.outputs)))
        self._nodes[node] = None
        self._producers.update((name, node) for name in node.outputs if name)
        for name in node.reads():
            self._readers[name].append(node)

    def compute(self, op: str, *inputs: str | Array, output: str = "", **attributes: Any) -> str:
        """Adds a node with one output, and returns that."""
        names = [given if isinstance(given, str) else self.add_constant(given) for given in inputs]
        output = output or self.new_name(op)
        self.add(Node(op, names, [output], attributes))
        return output

    def remove(self, *nodes: Node) -> None:
        for node in dict.fromkeys(nodes):
            del self._nodes[node]
            for name in node.outputs:
                self._producers.pop(name, None)
            for name in node.reads():
                self._readers[name].remove(node)

    def needed(self, names: Iterable[str], given: Iterable[str] = ()) -> list[Node]:
        """The nodes that compute some tensors from the `given` ones, each after its producers."""
        known = set(given)
        seen: set[Node] = set()
        order = []
        waiting: list[str | Node] = [*reversed(list(names))]
        while waiting:
            item = waiting.pop()
            if isinstance(item, Node):
                order.append(item)
            elif item not in known and (node := self.producer(item)) and node not in seen:
                seen.add(node)
                waiting += [node, *node.reads()[::-1]]
        return order

    def drop_unused(self) -> None:
        self.remove(*(self._nodes.keys() - self.needed(self.outputs)))

    def to_model(self) -> onnx.ModelProto:
        """Without what its outputs do not need, and without the shapes of the tensors inside."""
        old = self._model
        nodes = self.needed(self.outputs)
        used = {*self.outputs, *self._optional, *(name for node in nodes for name in node.reads())}
        model = onnx.ModelProto()
        for key in (
            "ir_version",
            "producer_name",
            "producer_version",
            "domain",
            "model_version",
            "doc_string",
        ):
            setattr(model, key, getattr(old, key))
        model.opset_import.extend(old.opset_import)
        model.metadata_props.extend(old.metadata_props)
        model.graph.name = old.graph.name
        model.graph.input.extend([*self.inputs, *self._optional.values()])
        model.graph.output.extend(old.graph.output)
        model.graph.node.extend(node.to_proto() for node in nodes)
        model.graph.initializer.extend(
            tensor for name, tensor in self._initializers.items() if name in used
        )
        model.graph.sparse_initializer.extend(old.graph.sparse_initializer)
        return model
