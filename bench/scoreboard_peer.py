"""The scoreboard's peer: a dense model in ONNX Runtime, in the fastest int8 that it offers."""

import statistics
from pathlib import Path
from typing import Any

import onnx
import torch
import transformers
from in_pytorch import Inputs, onnx_work, time_in_turns
from onnxruntime import quantization
from onnxruntime.transformers import optimizer
from peer_worker import quantize_for_onnxruntime

import shflbw.onnx

ROUNDS = 7


def use_plain_attention(model: torch.nn.Module) -> None:
    for part in model.modules():
        if isinstance(part, transformers.PreTrainedModel):
            part.set_attn_implementation("eager")


class FirstOutput(torch.nn.Module):
    """Takes a model's keywords by position, as an exporter gives them."""

    def __init__(self, model: Any, names: list[str]) -> None:
        super().__init__()
        self.model = model
        self.names = names
        use_plain_attention(model)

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


def export_with_free_axes(
    model: torch.nn.Module, batch: dict[str, torch.Tensor], file: Path
) -> None:
    """By the older exporter. The batch size is free, and so is the length of sentences."""
    axes = {
        name: {0: "examples"}
        if tensor.dim() == 4
        else {0: "examples", 1: f"{name}_tokens" if "decoder" in name else "tokens"}
        for name, tensor in batch.items()
    }
    inputs = tuple(tensor.clone() for tensor in batch.values())
    torch.onnx.export(
        model.eval(),
        inputs,
        file,
        dynamo=False,
        opset_version=17,
        input_names=list(batch),
        dynamic_axes=axes,
    )


def export_with_transformer_fusions(model: FirstOutput, inputs: Inputs, file: Path) -> None:
    """The fusions know only the older exporter's graphs, with plain attention and free axes."""
    plain = file.with_name("plain.onnx")
    export_with_free_axes(model, dict(zip(model.names, inputs, strict=True)), plain)
    config = model.model.config
    kind = config.model_type if config.model_type in ("t5", "vit") else "bert"
    fused = optimizer.optimize_model(
        str(plain), kind, config.num_attention_heads, config.hidden_size
    )
    if kind == "bert" and not fused.get_fused_operator_statistics()["Attention"]:
        raise SystemExit("ONNX Runtime fused no attention, so it would not get its best case")
    fused.save_model_to_file(str(file))


def transformer_variants(
    model: Any, batch: dict[str, torch.Tensor], folder: Path
) -> dict[str, Path]:
    """Files that the folder has already are used again."""
    inputs = tuple(tensor.clone() for tensor in batch.values())
    shape = "x".join(map(str, inputs[0].shape))
    exports = {
        "general": (f"general{shape}", export_generally),
        "transformer": ("transformer", export_with_transformer_fusions),
    }
    variants = {}
    for name, (stem, export) in exports.items():
        file, quantized = folder / "fused.onnx", folder / f"{stem}.int8.onnx"
        if not quantized.exists():
            export(FirstOutput(model, list(batch)).eval(), inputs, file)
            quantization.quantize_dynamic(
                file,
                quantized,
                op_types_to_quantize=["MatMul", "Gemm", "Attention"],
                extra_options={"DefaultTensorType": onnx.TensorProto.FLOAT},
            )
        variants[f"dynamic int8, {name} fusions"] = quantized
    return variants


def convolution_variants(model: Any, images: torch.Tensor, folder: Path) -> dict[str, Path]:
    plain, quantized = folder / "plain.onnx", folder / f"static{len(images)}.int8.onnx"
    if not quantized.exists():
        torch.onnx.export(
            model.eval(),
            (images,),
            plain,
            input_names=["images"],
            external_data=False,
            verbose=False,
        )
        quantize_for_onnxruntime(plain, images.numpy()).rename(quantized)
    return {"static int8": quantized}


def race(ours: Path, variants: dict[str, Path], inputs: Inputs, threads: int = 1) -> dict[str, Any]:
    """All take turns, and the peer's fastest variant counts."""
    works = {name: onnx_work(file, inputs, threads) for name, file in variants.items()}
    theirs = time_in_turns(
        {"ours": onnx_work(ours, inputs, threads, shflbw.onnx.library()), **works}, ROUNDS
    )
    own = theirs.pop("ours")
    best = min(theirs, key=lambda name: statistics.median(theirs[name]))
    return {
        "peer": best,
        "peer_ms": 1000 * statistics.median(theirs[best]),
        "our_ms": 1000 * statistics.median(own),
        "speedup": statistics.median(a / b for a, b in zip(theirs[best], own, strict=True)),
    }
