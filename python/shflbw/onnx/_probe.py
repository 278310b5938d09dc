"""Runs a model in ONNX Runtime to see the tensors inside it."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
import onnx
import onnxruntime  # type: ignore[import-untyped]

from shflbw import InputError
from shflbw.onnx._graph import Array, Graph

Feeds: TypeAlias = dict[str, Array]
Batches: TypeAlias = dict[int, Feeds]
"""By their number among those that the user gave."""

_MOST_EXAMPLES = 512
_CHECKED_SHAPES = 3
# Of the axes that a made-up input may choose. Two examples show what is broadcast.
_MADE_UP_EXAMPLES = 2
_MADE_UP_TOKENS = 23
_MADE_UP_SIDE = 224
# Ids that most vocabularies have.
_MADE_UP_IDS = 2000


class RunError(Exception):
    """ONNX Runtime's own errors have no common class."""


class BatchError(RunError):
    """The model loads, but does not take a batch."""


class Runner:
    def __init__(self, model: onnx.ModelProto, library: str = "") -> None:
        self._model = model
        self._options = onnxruntime.SessionOptions()
        self._options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        self._options.enable_cpu_mem_arena = False
        self._options.log_severity_level = 4
        if library:
            self._options.register_custom_ops_library(library)

    def watch(self, names: list[str], batches: Batches) -> Iterator[dict[str, Any]]:
        """Those tensors, for each batch."""
        outputs = self._model.graph.output
        count = len(outputs)
        declared = {entry.name for entry in outputs}
        outputs.extend(onnx.ValueInfoProto(name=name) for name in names if name not in declared)
        try:
            session = onnxruntime.InferenceSession(
                self._model.SerializeToString(), self._options, ["CPUExecutionProvider"]
            )
        except Exception as error:
            raise RunError(error) from error
        finally:
            del outputs[count:]
        for number, feeds in batches.items():
            try:
                results = session.run(names, feeds)
            except Exception as error:
                raise BatchError(f"batch {number}: {error}") from error
            yield dict(zip(names, results, strict=True))


def _type_of(entry: onnx.ValueInfoProto) -> Any:
    return onnx.helper.tensor_dtype_to_np_dtype(
        entry.type.tensor_type.elem_type or onnx.TensorProto.FLOAT
    )


def _extents(entry: onnx.ValueInfoProto) -> list[int]:
    """0 for an axis that is free."""
    return [max(axis.dim_value, 0) for axis in entry.type.tensor_type.shape.dim]


def _feeds_of(graph: Graph, given: Any, number: int) -> Feeds:
    names = [entry.name for entry in graph.inputs]
    if not isinstance(given, Mapping):
        arrays = given if isinstance(given, list | tuple) else [given]
        given = dict(zip(names, arrays, strict=True)) if len(arrays) == len(names) else {}
    if not set(names) <= set(given):
        raise InputError(
            f"batch {number} must be a dict with an array for each of {names}, "
            "or those arrays in order"
        )
    feeds = {}
    for entry in graph.inputs:
        try:
            feeds[entry.name] = np.asarray(given[entry.name]).astype(
                _type_of(entry), casting="same_kind"
            )
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"'{entry.name}' of batch {number} must be an array of {_type_of(entry)}: {error}"
            ) from None
    return feeds


def hold_batches(graph: Graph, batches: Iterable[Any]) -> tuple[Batches, list[str]]:
    """Those with the first few hundred examples, and a note if there were more."""
    if isinstance(batches, Mapping) or hasattr(batches, "shape"):
        batches = [batches]
    if isinstance(batches, str) or not isinstance(batches, Iterable):
        raise InputError(
            f"batches must be a list or a loader of the model's inputs, not {batches!r}"
        )
    held: Batches = {}
    examples = 0
    for number, given in enumerate(batches):
        if examples >= _MOST_EXAMPLES:
            return held, [f"Only the first {number} batches were read, with {examples} examples."]
        feeds = _feeds_of(graph, given, number)
        if any(array.size for array in feeds.values()):
            held[number] = feeds
            examples += max((len(array) for array in feeds.values() if array.ndim), default=1)
    if not held:
        raise InputError("there are no batches; give some, or None")
    return held, []


def _two_examples(graph: Graph, feeds: Feeds) -> Feeds:
    """Of a batch, as far as the model lets its size be chosen."""
    is_free = {entry.name: _extents(entry)[:1] == [0] for entry in graph.inputs}
    sizes = {len(array) for name, array in feeds.items() if is_free[name]}
    if len(sizes) != 1:
        return feeds
    return {name: array[[0, -1]] if is_free[name] else array for name, array in feeds.items()}


def examples_of(graph: Graph, runner: Runner, batches: Batches) -> Batches:
    """A few small batches of different shapes. The first has the largest examples."""
    cut = {number: _two_examples(graph, feeds) for number, feeds in batches.items()}
    by_size = {sum(array.size for array in feeds.values()): number for number, feeds in cut.items()}
    numbers = [by_size[size] for size in sorted(by_size, reverse=True)]
    numbers = [*numbers[: _CHECKED_SHAPES - 1], numbers[-1]]
    examples = {number: cut[number] for number in numbers}
    try:
        list(runner.watch(graph.outputs, examples))
    except BatchError:  # The first axis need not count examples.
        return {number: batches[number] for number in numbers}
    return examples


def made_up_batch(graph: Graph) -> Feeds:
    random = np.random.default_rng(0)
    tables = (graph.constant(node.inputs[0]) for node in graph.nodes("Gather"))
    vocabulary = max(
        (len(table) for table in tables if table is not None and table.ndim == 2), default=1
    )
    feeds = {}
    named: dict[str, int] = {}
    for entry in graph.inputs:
        extents = _extents(entry)
        others = (
            [3, _MADE_UP_SIDE, _MADE_UP_SIDE]
            if len(extents) == 4
            else itertools.repeat(_MADE_UP_TOKENS)
        )
        usual = itertools.chain([_MADE_UP_EXAMPLES], others)
        shape = [extent or choice for extent, choice in zip(extents, usual, strict=False)]
        for index, axis in enumerate(entry.type.tensor_type.shape.dim):
            if axis.dim_param:
                shape[index] = named.setdefault(axis.dim_param, shape[index])
        values: Array
        if "mask" in entry.name:
            values = np.ones(shape)
            values.reshape(-1)[values.size - shape[-1] // 4 if shape else 1 :] = 0
        elif np.issubdtype(_type_of(entry), np.floating):
            values = random.standard_normal(shape)
        elif any(word in entry.name for word in ("type", "segment", "position")):
            values = np.zeros(shape)
        else:
            values = random.integers(min(vocabulary, _MADE_UP_IDS), size=shape)
        feeds[entry.name] = np.asarray(values).astype(_type_of(entry))
    return feeds
