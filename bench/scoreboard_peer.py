"""The scoreboard's peer: a dense model in ONNX Runtime, in the fastest int8 that it offers."""

import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

import onnx
import torch
import transformers
from in_pytorch import Inputs, Work, onnx_work, time_in_turns
from onnxruntime import quantization
from onnxruntime.transformers import optimizer
from peer_worker import quantize_for_onnxruntime

ROUNDS = 7


class FirstOutput(torch.nn.Module):
    """Takes a model's keywords by position, as an exporter gives them."""

    def __init__(self, model: Any, names: list[str]) -> None:
        super().__init__()
        self.model = model
        self.names = names

    def forward(self, *inputs: torch.Tensor) -> torch.Tensor:
        keywords: dict[str, object] = dict(zip(self.names, inputs, strict=True))
        if self.model.config.is_encoder_decoder:
            keywords["use_cache"] = False
        output = self.model(**keywords)
        return output if isinstance(output, torch.Tensor) else output[0]


def export_generally(model: FirstOutput, inputs: Inputs, file: Path) -> None:
    plain = file.with_name("plain.onnx")
    torch.onnx.export(model, inputs, plain, external_data=False, verbose=False)
    quantization.quant_pre_process(plain, file, skip_symbolic_shape=True)


def export_with_transformer_fusions(model: FirstOutput, inputs: Inputs, file: Path) -> None:
    """The fusions know only the older exporter's graphs, with plain attention and free axes."""
    plain = file.with_name("plain.onnx")
    axes = {name: {0: "sentences", 1: "tokens"} for name in model.names}
    torch.onnx.export(
        model,
        inputs,
        plain,
        dynamo=False,
        opset_version=17,
        input_names=model.names,
        dynamic_axes=axes,
    )
    config = model.model.config
    kind = "t5" if config.model_type == "t5" else "bert"
    fused = optimizer.optimize_model(
        str(plain), kind, config.num_attention_heads, config.hidden_size
    )
    if kind == "bert" and not fused.get_fused_operator_statistics()["Attention"]:
        raise SystemExit("ONNX Runtime fused no attention, so it would not get its best case")
    fused.save_model_to_file(str(file))


def text_variants(model: Any, batch: dict[str, torch.Tensor], folder: Path) -> dict[str, Work]:
    """Files that the folder has already are used again."""
    inputs = tuple(tensor.clone() for tensor in batch.values())
    for part in model.modules():
        if isinstance(part, transformers.PreTrainedModel):
            part.set_attn_implementation("eager")
    exports = {"general": export_generally, "transformer": export_with_transformer_fusions}
    variants = {}
    for name, export in exports.items():
        file, quantized = folder / f"{name}.onnx", folder / f"{name}.int8.onnx"
        if not quantized.exists():
            export(FirstOutput(model, list(batch)).eval(), inputs, file)
            quantization.quantize_dynamic(
                file,
                quantized,
                op_types_to_quantize=["MatMul", "Gemm", "Attention"],
                extra_options={"DefaultTensorType": onnx.TensorProto.FLOAT},
            )
        variants[f"dynamic int8, {name} fusions"] = onnx_work(quantized, inputs, threads=1)
    return variants


def image_variants(model: Any, images: torch.Tensor, folder: Path) -> dict[str, Work]:
    plain, quantized = folder / "plain.onnx", folder / "int8.onnx"
    if not quantized.exists():
        torch.onnx.export(
            model.eval(),
            (images,),
            plain,
            input_names=["images"],
            external_data=False,
            verbose=False,
        )
        quantized = quantize_for_onnxruntime(plain, images.numpy())
    return {"static int8": onnx_work(quantized, (images,), threads=1)}


def lap_of(work: Work) -> float:
    return time_in_turns({"work": work}, rounds=1)["work"][0]


def race(time_ours: Callable[[], float], variants: dict[str, Work]) -> dict[str, object]:
    """`time_ours` gives our seconds. All take turns, and the peer's fastest variant counts."""
    ours = []
    theirs: dict[str, list[float]] = {name: [] for name in variants}
    for _ in range(ROUNDS):
        ours.append(time_ours())
        for name, work in variants.items():
            theirs[name].append(lap_of(work))
    best = min(theirs, key=lambda name: statistics.median(theirs[name]))
    return {
        "peer": best,
        "peer_ms": 1000 * statistics.median(theirs[best]),
        "our_ms": 1000 * statistics.median(ours),
        "speedup": statistics.median(a / b for a, b in zip(theirs[best], ours, strict=True)),
    }
