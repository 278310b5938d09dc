"""Decides how each layer runs in int8, by the rules of core/sparse/balance.h."""

import contextlib

import numpy as np

from shflbw import _engine
from shflbw.onnx._arrays import adopt
from shflbw.onnx._graph import Array, Graph, Node
from shflbw.onnx._layers import NoKernelError, layers_of, window_of
from shflbw.onnx._probe import Batches, Runner
from shflbw.onnx._steps import Layer, MaxPool


def _add_poolings(graph: Graph) -> list[Node]:
    """Those of a convolution's output. Returns the nodes that they have replaced."""
    replaced = []
    for node in graph.nodes("MaxPool"):
        layer = graph.producer(node.inputs[0])
        if not isinstance(layer, Layer) or layer.window is None or len(node.outputs) > 1:
            continue
        with contextlib.suppress(NoKernelError):
            window = window_of(node, tuple(node.attributes["kernel_shape"]))
            if window[3] < min(window[:2]):
                graph.add(MaxPool(inputs=node.inputs, outputs=node.outputs, window=window))
                replaced.append(node)
    return replaced


class Tuner:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._layers = layers_of(graph)
        self._sizes = {
            layer: np.array(_engine.weight_sizes(layer.weight)) for layer in self._layers
        }
        # By the tensor's name and whether it is read as images.
        self._ranges: dict[tuple[str, bool], _engine.ChannelRanges] = {}
        self._samples: dict[Layer, Array] = {}
        self._has_real_ranges = False

    def watch(self, runner: Runner, batches: Batches, are_real: bool) -> None:
        self._has_real_ranges = are_real
        keys = [(layer.inputs[0], bool(layer.window)) for layer in self._layers]
        keys += [(layer.output, True) for layer in self._layers if layer.window]
        self._ranges = {key: _engine.ChannelRanges() for key in keys}
        for seen in runner.watch(list(dict.fromkeys(name for name, _ in keys)), batches):
            tokens = {
                (name, are_images): np.ascontiguousarray(
                    np.moveaxis(seen[name], 1, -1) if are_images else seen[name]
                )
                for name, are_images in self._ranges
            }
            for key, ranges in self._ranges.items():
                ranges.add(tokens[key])
            for layer in self._layers:
                given = tokens[layer.inputs[0], bool(layer.window)]
                if layer not in self._samples and given.size:
                    self._samples[layer] = adopt(_engine.sample_of(given, layer.window))

    def tune(self) -> None:
        poolings = _add_poolings(self._graph)
        for layer in self._layers:
            ranges = self._usable_ranges(layer.inputs[0], layer)
            sizes = self._sizes[layer].tolist()
            layer.balance = (
                _engine.choose_balance(ranges.peaks(), sizes)
                if ranges
                else _engine.guess_balance(sizes)
            )
        for layer in self._layers:
            self._balance_output(layer)
        for layer in self._layers:
            layer.why_f32 = self._why_f32(layer)
            layer.in_int8 = not layer.why_f32
        for layer in self._layers:
            layer.gives_bytes = (
                layer.gives_bytes
                and layer.in_int8
                and all(reader.in_int8 for reader in self._readers(layer.output))
            )
        for node in poolings:
            pooled = self._graph.producer(node.inputs[0])
            if not (isinstance(pooled, Layer) and pooled.gives_bytes):
                self._graph.add(node)

    def _usable_ranges(self, name: str, layer: Layer) -> _engine.ChannelRanges | None:
        ranges = self._ranges.get((name, bool(layer.window)))
        return ranges if ranges is not None and ranges.is_usable else None

    def _readers(self, name: str) -> list[Layer]:
        """Those that multiply this tensor, or its pooling."""
        readers = []
        for node in self._graph.readers(name):
            if isinstance(node, MaxPool):
                readers += self._readers(node.output)
            elif isinstance(node, Layer) and node.inputs[0] == name:
                readers.append(node)
        return readers

    def _takes_bytes(self, name: str, are_images: bool) -> bool:
        """Whether all users of a tensor can. A linear layer's residual keeps its precision."""
        return name not in self._graph.outputs and all(
            self._takes_bytes(node.output, True)
            if isinstance(node, MaxPool)
            else isinstance(node, Layer)
            and bool(node.window) == are_images
            and (are_images or name not in node.inputs[1:])
            for node in self._graph.readers(name)
        )

    def _sizes_reading(self, name: str, channels: int) -> Array:
        """Of the weights that its channels reach, through poolings and sums too."""
        sizes = np.zeros(channels)
        for node in self._graph.readers(name):
            if (
                isinstance(node, Layer)
                and node.inputs[0] == name
                and len(self._sizes[node]) == channels
            ):
                sizes = np.maximum(sizes, self._sizes[node])
            elif isinstance(node, Layer | MaxPool):
                sizes = np.maximum(sizes, self._sizes_reading(node.output, channels))
        return sizes if sizes.any() else np.ones(channels)

    def _balance_output(self, layer: Layer) -> None:
        """The readers of an output share its balance, so that they can be handed the same bytes."""
        ranges = self._usable_ranges(layer.output, layer)
        readers = self._readers(layer.output)
        if (
            not self._takes_bytes(layer.output, bool(layer.window))
            or not np.isfinite(layer.bias).all()
        ):
            return
        if ranges:
            balance = _engine.choose_balance(
                ranges.peaks(), self._sizes_reading(layer.output, len(layer.bias)).tolist()
            )
        else:
            balance = readers[0].balance if readers else []
        if layer.window:
            if (
                not ranges
                or not self._has_real_ranges
                or layer.activation not in ("", "Relu")
                or ranges.whole() == (0, 0)
            ):
                return
            layer.output_range = ranges.whole()
            balance = ranges.fit(balance, *layer.output_range)
        layer.gives_bytes, layer.output_balance = True, balance
        for reader in readers:
            reader.balance = balance

    def _why_f32(self, layer: Layer) -> str:
        if not _engine.fits_int8(layer.weight):
            return "it is too wide for int8, or not finite"
        if layer in self._samples and self._usable_ranges(layer.inputs[0], layer):
            error = _engine.int8_error(
                layer.weight, layer.window, layer.balance, self._samples[layer]
            )
            if error > _engine.MOST_INT8_ERROR:
                return f"it stays in f32, since int8 changes its output by {error:.0%}"
        return ""
