"""The cut model in ONNX Runtime, beside the dense one in that runtime's own int8."""

import statistics
import tempfile
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

import shflbw.onnx
from shflbw.hub._released import Released, Tensors
from shflbw.torch import Report

_TUNING_BATCHES = 32
_ROUNDS = 7


class Called(nn.Module):
    """A released model that takes and gives tensors by name."""

    def __init__(self, released: Released, model: nn.Module) -> None:
        super().__init__()
        self.model = model
        self._released = released

    def forward(self, **inputs: torch.Tensor) -> Tensors:
        return self._released.call(self.model, inputs)


class Served(nn.Module):
    """An ONNX file that is called in the same way."""

    def __init__(self, file: Path) -> None:
        import onnxruntime  # type: ignore[import-untyped]

        super().__init__()
        self.on_cpu = nn.Parameter(torch.empty(0))  # A batch goes to its model's device.
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = torch.get_num_threads()
        # Two sessions take turns, and one that spins would slow the other.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        options.register_custom_ops_library(shflbw.onnx.library())
        self._session = onnxruntime.InferenceSession(file, options, ["CPUExecutionProvider"])

    def forward(self, **inputs: torch.Tensor) -> Tensors:
        feeds = {entry.name: inputs[entry.name].numpy() for entry in self._session.get_inputs()}
        names = [entry.name for entry in self._session.get_outputs()]
        return dict(zip(names, map(torch.from_numpy, self._session.run(None, feeds)), strict=True))


class _Positional(nn.Module):
    def __init__(self, model: Called, names: list[str]) -> None:
        super().__init__()
        self.model = model
        self._names = names

    def forward(self, *inputs: torch.Tensor) -> tuple[torch.Tensor, ...]:
        return tuple(self.model(**dict(zip(self._names, inputs, strict=True))).values())


def _export(model: Called, batch: Tensors, file: Path) -> None:
    """The number of examples is free, and so is that of tokens."""
    for part in model.modules():
        if hasattr(part, "set_attn_implementation"):
            part.set_attn_implementation("eager")  # type: ignore[operator]
    with torch.no_grad():
        outputs = model(**batch)
    tokens = batch["input_ids"].shape[1] if "input_ids" in batch else None
    axes = {name: {0: "examples"} for name in batch | outputs}
    for name, tensor in (batch | outputs).items():
        has_tokens = name in batch or tensor.dim() == 3 or name.endswith("_logits")
        axes[name] |= {1: "tokens"} if tokens and has_tokens else {}
    by_tracing: dict[str, Any] = {} if torch.__version__ < "2.5" else {"dynamo": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The result is scored instead.
        torch.onnx.export(
            _Positional(model, list(batch)).eval(),
            tuple(batch.values()),
            file,
            opset_version=17,
            input_names=list(batch),
            output_names=list(outputs),
            dynamic_axes=axes,
            **by_tracing,
        )


def _feeds(file: Path, batches: list[Tensors]) -> Iterator[dict[str, Any]]:
    """An exporter leaves out the inputs that the model does not read."""
    import onnx

    names = [entry.name for entry in onnx.load(file, load_external_data=False).graph.input]
    return ({name: batch[name].numpy() for name in names} for batch in batches)


def _quantize(source: Path, target: Path, batches: list[Tensors], is_static: bool) -> None:
    from onnxruntime import quantization

    quantization.quant_pre_process(source, source, skip_symbolic_shape=True)
    if not is_static:
        quantization.quantize_dynamic(source, target, op_types_to_quantize=["MatMul", "Gemm"])
        return

    class Reader(quantization.CalibrationDataReader):  # type: ignore[misc]
        feeds = _feeds(source, batches)

        def get_next(self) -> dict[str, Any] | None:
            return next(self.feeds, None)

    unsigned = quantization.QuantType.QUInt8
    quantization.quantize_static(
        source, target, Reader(), per_channel=True, activation_type=unsigned
    )


def _milliseconds(model: Served, batch: Tensors) -> float:
    started = time.perf_counter()
    model(**batch)
    return 1000 * (time.perf_counter() - started)


@dataclass
class Serving:
    fast: Served
    peer: Served
    """The dense model in ONNX Runtime's int8."""
    report: Report
    fast_ms: float
    peer_ms: float


def write_onnx(cut: Called, dense: Called, batches: list[Tensors], file: Path) -> Serving:
    """The two take turns on the first batch."""
    batches = batches[:_TUNING_BATCHES]
    # A trace follows one path, and that for padding also serves a batch without any.
    traced = next(
        (b for b in batches if not b.get("attention_mask", torch.ones(1)).all()), batches[0]
    )
    convolutions = sum(isinstance(part, nn.Conv2d) for part in dense.modules())
    has_mostly_convolutions = convolutions > sum(isinstance(p, nn.Linear) for p in dense.modules())
    with tempfile.TemporaryDirectory() as folder:
        plain, rounded = Path(folder, "plain.onnx"), Path(folder, "int8.onnx")
        _export(cut, traced, plain)
        report = shflbw.onnx.accelerate(plain, file, "int8", list(_feeds(plain, batches)))
        _export(dense, traced, plain)
        _quantize(plain, rounded, batches[:4], has_mostly_convolutions)
        fast, peer = Served(file), Served(rounded)
    times = [[_milliseconds(side, batches[0]) for side in (fast, peer)] for _ in range(_ROUNDS)]
    return Serving(fast, peer, report, *map(statistics.median, zip(*times, strict=True)))
