#!/usr/bin/env python3
"""Times whole models after shflbw.torch.accelerate against PyTorch and ONNX Runtime, in turns."""

import argparse
import copy
import functools
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import onnxruntime
import torch
import torchvision
from onnxruntime import quantization
from peer_worker import quantize_for_onnxruntime
from transformers import AutoModel, AutoModelForImageClassification

import shflbw.torch

Work = Callable[[], object]
Inputs = tuple[torch.Tensor, ...]


@dataclass
class Case:
    model: torch.nn.Module
    inputs: dict[str, Inputs]
    is_convolutional: bool = False


def minilm() -> Case:
    def tokens(sentences: int, length: int) -> Inputs:
        shape = (sentences, length)
        return torch.randint(1000, 30000, shape), torch.ones(shape, dtype=torch.int64)

    model = AutoModel.from_pretrained("sentence-transformers/all-MiniLM-L6-v2")
    return Case(model, {f"{n} × {length} tokens": tokens(n, length) for n, length in SENTENCES})


def pictures(layout: torch.memory_format = torch.contiguous_format) -> dict[str, Inputs]:
    return {f"batch {n}": (torch.randn(n, 3, 224, 224).to(memory_format=layout),) for n in (1, 8)}


def vit() -> Case:
    model = AutoModelForImageClassification.from_pretrained("google/vit-base-patch16-224")
    return Case(model, pictures())


def resnet(layout: torch.memory_format) -> Case:
    model = torchvision.models.resnet50().to(memory_format=layout)
    return Case(model, pictures(layout), is_convolutional=True)


SENTENCES = [(1, 16), (1, 128), (32, 32)]
CASES: dict[str, Callable[[], Case]] = {
    "MiniLM-L6": minilm,
    "ViT-B/16": vit,
    "ResNet50": lambda: resnet(torch.contiguous_format),
    "ResNet50, channels last": lambda: resnet(torch.channels_last),
}


def pytorch_variants(case: Case, sparsity: float) -> dict[str, torch.nn.Module]:
    variants = {"PyTorch": case.model.eval()}
    masked = copy.deepcopy(case.model)
    shflbw.torch.prune(masked, sparsity=sparsity, progress=False)
    variants |= {"ours": copy.deepcopy(masked), "ours int8": copy.deepcopy(masked)}
    shflbw.torch.accelerate(variants["ours"])
    shflbw.torch.accelerate(variants["ours int8"], "int8")
    with torch.no_grad():
        for inputs in case.inputs.values():
            ours, wanted = variants["ours"](*inputs)[0], masked(*inputs)[0]
            torch.testing.assert_close(ours, wanted, rtol=1e-4, atol=1e-4)
    # PyTorch's int8 convolutions need a model that is rewritten for them.
    if not case.is_convolutional:
        variants["PyTorch int8"] = torch.ao.quantization.quantize_dynamic(
            case.model, {torch.nn.Linear}
        )
    return variants


def export(case: Case, inputs: Inputs, folder: Path) -> dict[str, Path]:
    """The dense model for these shapes, unless the folder has it already."""
    files = {"ONNX Runtime": folder / "f32.onnx", "ONNX Runtime int8": folder / "int8.onnx"}
    plain, quantized = files.values()
    if not quantized.exists():
        folder.mkdir(parents=True, exist_ok=True)
        torch.onnx.export(
            case.model, inputs, plain, input_names=["images"], external_data=False, verbose=False
        )
        if case.is_convolutional:
            quantize_for_onnxruntime(plain, inputs[0].contiguous().numpy())
        else:
            quantization.quant_pre_process(plain, folder / "fused.onnx", skip_symbolic_shape=True)
            quantization.quantize_dynamic(
                folder / "fused.onnx", quantized, op_types_to_quantize=["MatMul", "Gemm"]
            )
    return files


def onnx_work(file: Path, inputs: Inputs, threads: int, library: str = "") -> Work:
    options = onnxruntime.SessionOptions()
    if library:
        options.register_custom_ops_library(library)
    options.intra_op_num_threads = threads
    session = onnxruntime.InferenceSession(file, options)
    names = [entry.name for entry in session.get_inputs()]
    feed = {name: tensor.contiguous().numpy() for name, tensor in zip(names, inputs, strict=True)}
    return lambda: session.run(None, feed)


def time_in_turns(works: dict[str, Work], rounds: int) -> dict[str, list[float]]:
    seconds: dict[str, list[float]] = {name: [] for name in works}
    for work in works.values():
        work()
    for _ in range(rounds):
        for name, work in works.items():
            time.sleep(0.05)  # Until the last runtime's threads have stopped spinning.
            laps: list[float] = []
            while sum(laps) < 0.15:
                started = time.perf_counter()
                work()
                laps.append(time.perf_counter() - started)
            seconds[name].append(statistics.median(laps))
    return seconds


def cells(seconds: dict[str, list[float]], suffix: str) -> list[str]:
    """Our milliseconds, then each peer's time over ours: the median over the rounds."""
    ours = seconds[f"ours{suffix}"]
    row = [f"{1000 * statistics.median(ours):.1f}"]
    for peer in (f"PyTorch{suffix}", f"ONNX Runtime{suffix}"):
        ratios = [theirs / own for theirs, own in zip(seconds.get(peer, []), ours, strict=False)]
        row.append(f"{statistics.median(ratios):.2f}×" if ratios else "–")
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--sparsity", type=float, default=0.75)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--exports", type=Path, help="a folder that keeps the ONNX files")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")

    versus = "Over PyTorch | Over ONNX Runtime"
    print(f"| Model | Input | Threads | f32, ms | {versus} | int8, ms | {versus} |")
    print("|---" * 9 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.models:
            case = CASES[name]()
            variants = pytorch_variants(case, arguments.sparsity)
            for label, inputs in case.inputs.items():
                folder = f"{type(case.model).__name__} {label}"
                files = export(case, inputs, Path(arguments.exports or scratch, folder))
                for threads in arguments.threads:
                    torch.set_num_threads(threads)
                    works: dict[str, Work] = {
                        key: functools.partial(model, *inputs) for key, model in variants.items()
                    }
                    works |= {key: onnx_work(file, inputs, threads) for key, file in files.items()}
                    with torch.inference_mode():
                        seconds = time_in_turns(works, arguments.rounds)
                    row = [name, label, str(threads), *cells(seconds, ""), *cells(seconds, " int8")]
                    print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
