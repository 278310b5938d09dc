import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import onnx

from shflbw import InputError
from shflbw._report import Report
from shflbw.onnx._attention import fuse_attention
from shflbw.onnx._embeddings import round_embeddings
from shflbw.onnx._epilogues import fuse_epilogues
from shflbw.onnx._files import read_model, use_oldest_format, write_model
from shflbw.onnx._functions import dense_function
from shflbw.onnx._graph import DOMAIN, Array, Graph, nodes_in
from shflbw.onnx._layers import layers_of, make_layers
from shflbw.onnx._library import library
from shflbw.onnx._operators import write_operators
from shflbw.onnx._probe import (
    BatchError,
    Batches,
    RunError,
    Runner,
    examples_of,
    hold_batches,
    made_up_batch,
)
from shflbw.onnx._steps import Attention
from shflbw.onnx._tuning import Tuner
from shflbw.onnx._unfuse import unfuse

# Above these shares of the outputs' size, the user is warned.
_MOST_CHANGE = {"f32": 1e-3, "int8": 0.3}


def accelerate_file(
    source: str | os.PathLike[str],
    target: str | os.PathLike[str],
    weights: str,
    batches: Iterable[Any] | None,
) -> Report:
    if weights not in _MOST_CHANGE:
        raise InputError(f"weights must be 'f32' or 'int8', not {weights!r}")
    source, target = Path(source), Path(target)
    given = read_model(source, target)
    graph = Graph(given)
    held, notes = ({}, []) if batches is None else hold_batches(graph, batches)
    unfuse(graph)
    unfused = Runner(graph.to_model())
    names = [name for node in graph.nodes() for name in node.outputs if name]
    left = make_layers(graph)
    _require_groups(
        graph, source, [f"'{layer.name}' is left, since {layer.reason}" for layer in left]
    )

    try:
        examples = examples_of(graph, Runner(given), held) if held else {0: made_up_batch(graph)}
        seen = _run_once(unfused, names, examples, are_real=bool(held), notes=notes)
        expected = list(Runner(given).watch(graph.outputs, examples)) if seen else []
        fuse_attention(graph, seen)
        fuse_epilogues(graph, seen)
        del seen
        if weights == "int8":
            tuner = Tuner(graph)
            if expected:
                tuner.watch(unfused, held or examples, are_real=bool(held))
            tuner.tune()
            left += round_embeddings(graph)
    except RunError as error:
        raise InputError(f"ONNX Runtime cannot run {source}: {error}") from None

    notes += _notes_on_fusion(graph, lacks_ranges=weights == "int8" and not held)
    groups = {layer: layer.groups() for layer in layers_of(graph)}
    report = Report([*write_operators(graph, groups), *left], notes)
    model = _finished_model(graph)
    if expected:
        try:
            found = Runner(model, library()).watch(graph.outputs, examples)
            change = float(np.max(list(map(_change, found, expected))))
        except RunError as error:
            raise InputError(
                f"{source} cannot be accelerated, since the result does not run: {error}"
            ) from None
        inputs = "a few of the examples" if held else "a made-up input"
        report.notes.append(f"On {inputs}, the outputs changed by {change:.2%} of their size.")
        if not change <= _MOST_CHANGE[weights]:
            warnings.warn(f"{report.notes[-1]} Score {target} before you use it.", stacklevel=3)
    write_model(model, target)
    return report


def _require_groups(graph: Graph, source: Path, reasons: list[str]) -> None:
    if any(layer.groups().sparsity for layer in layers_of(graph)):
        return
    raise InputError(
        f"{source} has nothing to accelerate: in no MatMul, Gemm or Conv do groups of rows share "
        "their zeros. Cut the model with shflbw.torch.compress or `shflbw prune`, and export it "
        "before any call of shflbw.torch.accelerate"
        + "".join(f"\n  {reason}" for reason in reasons[:3])
    )


def _run_once(
    runner: Runner, names: list[str], examples: Batches, are_real: bool, notes: list[str]
) -> dict[str, Array]:
    """Every tensor of the first batch, or none if the model does not take a made-up one."""
    try:
        tensors = next(iter(examples.values())) | next(runner.watch(names, examples))
    except BatchError as error:
        if are_real:
            raise
        notes.append(
            f"Give batches: the model did not take a made-up input, so little is fused and "
            f"nothing is checked ({error})."
        )
        warnings.warn(notes[-1], stacklevel=4)
        return {}
    return {name: values for name, values in tensors.items() if isinstance(values, np.ndarray)}


def _notes_on_fusion(graph: Graph, lacks_ranges: bool) -> list[str]:
    notes = []
    fused = sum(isinstance(node, Attention) for node in graph.nodes())
    others = [node for node in graph.nodes("Softmax") if node.output not in graph.outputs]
    if fused or others:
        notes.append(
            f"Attention is fused {fused} times, and {len(others)} softmaxes inside the model "
            "are left as they were."
        )
    if lacks_ranges and sum(bool(layer.window) for layer in layers_of(graph)) > 1:
        notes.append(
            "Without batches, convolutions hand on f32 and not bytes, which takes about "
            "twice as long."
        )
    return notes


def _finished_model(graph: Graph) -> onnx.ModelProto:
    model = graph.to_model()
    kinds = {
        node.op: node for node in graph.needed(graph.outputs) if node.op.startswith(f"{DOMAIN}.")
    }
    model.functions.extend(dense_function(node, graph.opset) for node in kinds.values())
    # ONNX Runtime's optimiser lists every domain that it knows, which older runtimes may refuse.
    domains = {"", "ai.onnx", *(node.domain for node in nodes_in(model.graph))} - {DOMAIN}
    opsets = [
        (entry.domain, entry.version) for entry in model.opset_import if entry.domain in domains
    ]
    del model.opset_import[:]
    model.opset_import.extend(onnx.helper.make_opsetid(*entry) for entry in [*opsets, (DOMAIN, 1)])
    use_oldest_format(model)
    return model


def _change(found: dict[str, Any], expected: dict[str, Any]) -> float:
    """The largest over the floating outputs, where the original ones are finite."""
    changes = [0.0]
    for name, values in expected.items():
        if not isinstance(values, np.ndarray):
            continue
        if found[name].shape != values.shape:
            raise RunError(f"'{name}' has the shape {found[name].shape}, not {values.shape}")
        if np.issubdtype(values.dtype, np.floating) and (counts := np.isfinite(values)).any():
            size = max(np.linalg.norm(values[counts]), np.finfo(np.float32).tiny)
            changes.append(float(np.linalg.norm(found[name][counts] - values[counts]) / size))
    return float(np.max(changes))
