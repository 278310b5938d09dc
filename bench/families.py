#!/usr/bin/env python3
"""Times a model of each family at 50% in int8 against quantize_dynamic, in PyTorch on one thread.

It fails unless the kernels in f32 give the masked model's outputs.
"""

import argparse
import copy
import functools
import statistics
import warnings
from typing import Any

import timm
import torch
import transformers
from in_pytorch import time_in_turns

import shflbw.torch

# A name without an owner is an architecture of timm, with random weights.
MODELS = {
    "BERT": "sentence-transformers/all-MiniLM-L6-v2",
    "DistilBERT": "distilbert/distilbert-base-uncased-finetuned-sst-2-english",
    "GPT-2, reading": "distilbert/distilgpt2",
    "DINOv2": "facebook/dinov2-small",
    "BEiT": "beit_base_patch16_224",
    "SwinV2": "swinv2_tiny_window8_256",
    "EVA02": "eva02_small_patch14_224",
    "ResNet": "resnet50",
    "MobileNet": "mobilenetv3_large_100",
    "EfficientNet": "efficientnet_b0",
}
# A head alone in int8 does not count.
FEW_LAYERS = 2


def model_and_input(name: str) -> tuple[Any, torch.Tensor]:
    if "/" not in name:
        model = timm.create_model(name).to(memory_format=torch.channels_last)
        pictures = torch.randn(4, *model.pretrained_cfg["input_size"])
        return model.eval(), pictures.to(memory_format=torch.channels_last)
    model = transformers.AutoModel.from_pretrained(name)
    has_pictures = model.main_input_name == "pixel_values"
    return model, torch.randn(4, 3, 224, 224) if has_pictures else torch.randint(9999, (16, 64))


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # Random networks' activations can shrink that far.
    print("| Family | What was run | The peer is mostly in | Speed-up |\n" + "|---" * 4 + "|")
    for family, name in MODELS.items():
        dense, inputs = model_and_input(name)
        ours = copy.deepcopy(dense)
        shflbw.torch.prune(ours, sparsity=0.5, progress=False)
        with torch.no_grad():
            wanted = ours(inputs[:1])[0]
            shflbw.torch.accelerate(ours)
            torch.testing.assert_close(ours(inputs[:1])[0], wanted, rtol=1e-3, atol=1e-3)
            shflbw.torch.accelerate(ours, "int8")
            # A quantised layer has no weight for its parent to read, so it must be called.
            for module in dense.modules():
                if hasattr(module, "qkv_bias_separate"):
                    module.qkv_bias_separate = True
            theirs = torch.ao.quantization.quantize_dynamic(dense, {torch.nn.Linear})
            sides = {"theirs": theirs, "ours": ours}
            works: Any = {side: functools.partial(model, inputs) for side, model in sides.items()}
            seconds = time_in_turns(works, rounds=5)
        ratio = statistics.median(a / b for a, b in zip(*seconds.values(), strict=True))
        described = f"`{name}`" if "/" in name else f"`{name}`, random"
        rounded = [one for one in dense.modules() if isinstance(one, torch.nn.Linear)]
        kind = "int8" if len(rounded) > FEW_LAYERS else "f32"
        print(f"| {family} | {described} | {kind} | {ratio:.2f}× |", flush=True)


if __name__ == "__main__":
    main()
