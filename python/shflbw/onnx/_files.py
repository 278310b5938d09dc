"""Reads an ONNX file that can be accelerated, and writes one."""

import os
import re
import secrets
from pathlib import Path

import onnx
import onnx.inliner
from google.protobuf.message import DecodeError  # type: ignore[import-untyped]
from onnx import external_data_helper

from shflbw import InputError
from shflbw.onnx._graph import DOMAIN, nodes_in

_OLDEST_OPSET = 13
_MOST_BYTES = 2**31 - 1
_QUANTISED = re.compile(r"[qQ]uantize|Integer|^Q[A-Z]|NBits")


def _refuse_overwriting(target: Path, sources: list[Path]) -> None:
    if target.is_dir() or not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
        raise InputError(
            f"{target} cannot be written; give a file in a folder that exists and is writable"
        )
    if target.exists() and any(source.exists() and target.samefile(source) for source in sources):
        raise InputError(f"{target}: the output would replace the input; give it another name")


def _load(source: Path, target: Path) -> onnx.ModelProto:
    model = onnx.load(source, format="protobuf", load_external_data=False)
    external = [
        tensor
        for tensor in model.graph.initializer
        if external_data_helper.uses_external_data(tensor)
    ]
    files = {external_data_helper.ExternalDataInfo(tensor).location for tensor in external}
    _refuse_overwriting(target, [source, *(source.parent / file for file in files)])
    onnx.load_external_data_for_model(model, str(source.parent))
    if not model.graph.node or not model.graph.output:
        raise ValueError("it has no graph")
    if model.ByteSize() > _MOST_BYTES:
        raise InputError(f"{source} holds over 2 GB of weights, which is more than this can read")
    for tensor in model.graph.initializer:
        onnx.checker.check_tensor(tensor)
        onnx.numpy_helper.to_array(tensor)
    return model


def read_model(source: Path, target: Path) -> onnx.ModelProto:
    """With its external data, and its functions inlined. It also refuses an unfit `target`."""
    if not source.is_file():
        raise InputError(f"{source}: there is no such file")
    try:
        model = _load(source, target)
    except InputError:
        raise
    except (DecodeError, OSError, ValueError, TypeError, onnx.checker.ValidationError) as error:
        raise InputError(
            f"{source} is no ONNX model, or it or its external data is damaged: {error}; "
            "export or copy it again"
        ) from None
    opsets = {entry.domain or "ai.onnx": entry.version for entry in model.opset_import}
    if any(node.domain == DOMAIN for node in model.graph.node):
        raise InputError(f"{source} is accelerated already; give the file that it was made from")
    if model.functions:
        model = onnx.inliner.inline_local_functions(model)
    if quantised := next(
        (node.op_type for node in nodes_in(model.graph) if _QUANTISED.search(node.op_type)), ""
    ):
        raise InputError(
            f"{source} is quantised already: it has {quantised}. "
            "Give the float32 file that it was made from"
        )
    if opsets.get("ai.onnx", 0) < _OLDEST_OPSET:
        raise InputError(
            f"{source} has opset {opsets.get('ai.onnx')}; "
            f"export it with opset_version={_OLDEST_OPSET} or later"
        )
    return model


def use_oldest_format(model: onnx.ModelProto) -> None:
    """Exporters write a newer one than the operators need, which older runtimes refuse."""
    first_with_functions = 8
    needed = onnx.helper.find_min_ir_version_for(list(model.opset_import), ignore_unknown=True)
    model.ir_version = max(min(model.ir_version, needed), first_with_functions)
    # These hold the exporter's stack traces, and are newer too.
    for part in (
        *nodes_in(model.graph),
        *model.graph.input,
        *model.graph.output,
        *model.graph.initializer,
    ):
        part.ClearField("metadata_props")


def write_model(model: onnx.ModelProto, target: Path) -> None:
    """An earlier file stays whole if that fails."""
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        partial.write_bytes(model.SerializeToString())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
