"""A peer's side of compare.py's whole-model timings: dense, on random weights and inputs.

Takes the keys of a Job as KEY=VALUE. For each line on standard input it runs once and prints the
seconds.
"""

import contextlib
import importlib
import os
import sys
import tempfile
import time
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

Job = dict[str, str]
Work = Callable[[], object]


def torch_training(job: Job) -> Work:
    import torch
    import torch_models

    network, loss = torch_models.with_loss(job)
    parameters = list(network.parameters())
    # The fused optimizers are the fastest that eager PyTorch has.
    if job["model"] == "resnet":
        optimizer = torch.optim.SGD(parameters, 1e-4, momentum=0.9, fused=True)
    else:
        optimizer = torch.optim.Adam(parameters, 1e-4, fused=True)

    masks = torch_models.random_masks(network, float(job["sparsity"])) if int(job["masks"]) else {}

    # Gradients that are masked in place hold the zeros, with less work than torch.nn.utils.prune.
    def step() -> None:
        loss().backward()
        for weight, mask in masks.items():
            weight.grad.mul_(mask)
        torch.nn.utils.clip_grad_norm_(parameters, 1)
        optimizer.step()
        optimizer.zero_grad()

    return step


def pytorch(job: Job) -> Work:
    import torch
    import torch_models
    from torch.fx.experimental.optimization import fuse

    torch.set_num_threads(int(job["threads"]))
    if job["task"] == "train":
        return torch_training(job)
    network = fuse(torch_models.resnet(job).eval()).to(memory_format=torch.channels_last)
    images = torch_models.images(job).to(memory_format=torch.channels_last)
    return torch.inference_mode()(lambda: network(images))


def export_resnet(job: Job, folder: str) -> tuple[Path, Any]:
    """The ONNX file, and a batch of images for it."""
    import torch
    import torch_models

    images = torch_models.images(job)
    path = Path(folder, "model.onnx")
    torch.onnx.export(
        torch_models.resnet(job).eval(), (images,), path, input_names=["images"], verbose=False
    )
    return path, images.numpy()


def quantize_for_onnxruntime(path: Path, images: Any) -> Path:
    """Static ranges, unsigned activations and a scale for each row."""
    from onnxruntime import quantization

    batches = iter([{"images": images}])
    reader = types.SimpleNamespace(get_next=lambda: next(batches, None))
    quantized = path.with_name("int8.onnx")
    quantization.quantize_static(
        path,
        quantized,
        reader,
        quant_format=quantization.QuantFormat.QOperator,
        per_channel=True,
        activation_type=quantization.QuantType.QUInt8,
    )
    return quantized


def onnxruntime(job: Job) -> Work:
    import onnxruntime as ort

    options = ort.SessionOptions()
    options.intra_op_num_threads = int(job["threads"])
    with tempfile.TemporaryDirectory() as folder:
        path, images = export_resnet(job, folder)
        if job["variant"] == "int8":
            path = quantize_for_onnxruntime(path, images)
        session = ort.InferenceSession(path, options, providers=["CPUExecutionProvider"])
    return lambda: session.run(None, {"images": images})


def openvino(job: Job) -> Work:
    """In int8, as its own quantiser leaves the model."""
    os.environ["OPENVINO_TELEMETRY_OPTOUT"] = "1"
    import nncf
    import openvino as ov

    core = ov.Core()
    with tempfile.TemporaryDirectory() as folder:
        path, images = export_resnet(job, folder)
        model = nncf.quantize(core.read_model(path), nncf.Dataset([images]), subset_size=1)
        settings = {"INFERENCE_NUM_THREADS": int(job["threads"]), "PERFORMANCE_HINT": "LATENCY"}
        request = core.compile_model(model, "CPU", settings).create_infer_request()
    return lambda: request.infer([images], share_inputs=True)


def ctranslate2_spec(job: Job, words: list[str]) -> Any:
    import numpy as np
    from ctranslate2.specs import TransformerSpec

    width = int(job["width"])
    random = np.random.default_rng(1)

    def matrix(rows: int, columns: int) -> Any:
        return random.standard_normal((rows, columns), np.float32) / np.float32(columns**0.5)

    def fill(norm: Any, linears: list[Any], shapes: list[tuple[int, int]]) -> None:
        norm.gamma, norm.beta = np.ones(width, np.float32), np.zeros(width, np.float32)
        for linear, (rows, columns) in zip(linears, shapes, strict=True):
            linear.weight = matrix(rows * width, columns * width)
            linear.bias = np.zeros(rows * width, np.float32)

    spec = TransformerSpec.from_config(int(job["layers"]), int(job["heads"]), pre_norm=False)
    for layer in [*spec.encoder.layer, *spec.decoder.layer]:
        fill(layer.self_attention.layer_norm, layer.self_attention.linear, [(3, 1), (1, 1)])
        fill(layer.ffn.layer_norm, [layer.ffn.linear_0, layer.ffn.linear_1], [(4, 1), (1, 4)])
    for layer in spec.decoder.layer:
        fill(layer.attention.layer_norm, layer.attention.linear, [(1, 1), (2, 1), (1, 1)])
    table = matrix(len(words), width)
    spec.encoder.embeddings[0].weight = table
    spec.decoder.embeddings.weight = spec.decoder.projection.weight = table
    spec.register_source_vocabulary(words)
    spec.register_target_vocabulary(words)
    spec.validate()
    spec.optimize()
    return spec


def ctranslate2(job: Job) -> Work:
    import ctranslate2 as ct2

    words = ["<unk>", "<s>", "</s>", *map(str, range(int(job["vocabulary"]) - 3))]
    with tempfile.TemporaryDirectory() as folder:
        ctranslate2_spec(job, words).save(folder)
        translator = ct2.Translator(
            folder, compute_type=job["variant"], intra_threads=int(job["threads"])
        )
    length = int(job["length"])
    sources = [words[3 + row * length :][:length] for row in range(int(job["batch"]))]

    def translate() -> None:
        results = translator.translate_batch(
            sources,
            beam_size=int(job["beam"]),
            min_decoding_length=length,
            max_decoding_length=length,
        )
        assert all(len(result.hypotheses[0]) == length for result in results)

    return translate


def main() -> None:
    job = dict(word.split("=", 1) for word in sys.argv[1:])
    prepare, module = {
        "pytorch": (pytorch, "torch_models"),
        "onnxruntime": (onnxruntime, "torch_models"),
        "openvino": (openvino, "torch_models"),
        "ctranslate2": (ctranslate2, "ctranslate2"),
    }[job["runtime"]]
    # Imported first, so that the memory of the libraries themselves can be told apart.
    importlib.import_module(module)
    print("started", flush=True)
    work = None
    for _ in sys.stdin:
        with contextlib.redirect_stdout(sys.stderr):
            work = work or prepare(job)
        start = time.perf_counter()
        work()
        print(time.perf_counter() - start, flush=True)


if __name__ == "__main__":
    main()
