"""Small pruned models as ONNX files, and sessions that run them."""

import numpy as np
import onnx
import onnxruntime
import torch
from torch import nn

import shflbw.onnx
import shflbw.torch


class Encoder(nn.Module):
    def __init__(self, family, attention):
        import transformers

        super().__init__()
        sizes = {"vocab_size": 1100, "initializer_range": 0.1, "max_position_embeddings": 80}
        if family == "bert":
            config = transformers.BertConfig(
                hidden_size=64,
                num_hidden_layers=2,
                num_attention_heads=4,
                intermediate_size=96,
                **sizes,
            )
        else:
            config = transformers.DistilBertConfig(
                dim=64, n_layers=2, n_heads=4, hidden_dim=96, **sizes
            )
        self.model = transformers.AutoModelForTokenClassification.from_config(
            config, attn_implementation=attention
        )

    def forward(self, input_ids, attention_mask):
        return self.model(input_ids, attention_mask).logits


class PreNormBlock(nn.Module):
    """As in timm's ViT."""

    def __init__(self):
        super().__init__()
        self.norm1, self.norm2 = nn.LayerNorm(48), nn.LayerNorm(48)
        self.qkv, self.proj = nn.Linear(48, 144), nn.Linear(48, 48)
        self.mlp = nn.Sequential(nn.Linear(48, 80), nn.SiLU(), nn.Linear(80, 48))

    def forward(self, x):
        batch, tokens, width = x.shape
        parts = self.qkv(self.norm1(x)).reshape(batch, tokens, 3, 2, 24).permute(2, 0, 3, 1, 4)
        mixed = nn.functional.scaled_dot_product_attention(*parts.unbind(0))
        x = x + self.proj(mixed.transpose(1, 2).reshape(batch, tokens, width))
        return x + self.mlp(self.norm2(x))


class Vision(nn.Module):
    def __init__(self):
        super().__init__()
        self.patches = nn.Conv2d(3, 48, 4, 4)
        self.blocks = nn.Sequential(PreNormBlock(), PreNormBlock(), nn.LayerNorm(48))
        self.head = nn.Linear(48, 10)

    def forward(self, images):
        return self.head(self.blocks(self.patches(images).flatten(2).transpose(1, 2))[:, 0])


class Residual(nn.Module):
    def __init__(self, inputs, outputs, stride):
        super().__init__()
        self.path = nn.Sequential(
            *normed(inputs, outputs, 3, stride), nn.ReLU(), *normed(outputs, outputs, 3, 1)
        )
        self.shortcut = nn.Sequential(*normed(inputs, outputs, 1, stride) if stride > 1 else ())

    def forward(self, x):
        return (self.path(x) + self.shortcut(x)).relu()


def normed(inputs, outputs, size, stride):
    return nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False), nn.BatchNorm2d(outputs)


def resnet():
    stem = *normed(3, 16, 7, 2), nn.ReLU(), nn.MaxPool2d(3, 2, 1)
    head = nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(40, 10)
    return nn.Sequential(*stem, Residual(16, 16, 1), Residual(16, 40, 2), *head)


def pruned(model):
    with torch.no_grad():
        for vector in (tensor for tensor in model.state_dict().values() if tensor.dim() == 1):
            vector += 0.2 * torch.rand_like(vector)
    shflbw.torch.prune(model.eval(), sparsity=0.6, vector=8)
    return model


def sentences(count, length):
    real = torch.arange(length) < torch.randint(1, length + 1, (count, 1))
    return {"input_ids": torch.randint(1, 1100, (count, length)), "attention_mask": real.long()}


def pictures(count, side=32):
    return {"images": torch.randn(count, 3, side, side)}


def export(model, batch, file, dynamo=False, **options):
    """The batch size is free, and so is the length of sentences."""
    free = {name: range(1 if name == "images" else 2) for name in batch}
    if dynamo:
        shapes = [dict.fromkeys(axes, torch.export.Dim.DYNAMIC) for axes in free.values()]
        options["dynamic_shapes"] = shapes
    else:
        options["dynamic_axes"] = {
            name: {axis: f"axis{axis}" for axis in axes} for name, axes in free.items()
        }
    torch.onnx.export(
        model,
        tuple(batch.values()),
        file,
        input_names=list(batch),
        dynamo=dynamo,
        verbose=False,
        **options,
    )
    return file


def session_of(file, with_library=True, threads=1):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    options.log_severity_level = 4
    if with_library:
        options.register_custom_ops_library(shflbw.onnx.library())
    return onnxruntime.InferenceSession(file, options)


def run(session, batch):
    return session.run(None, {name: np.asarray(values) for name, values in batch.items()})[0]


def error(found, expected):
    assert found.shape == expected.shape
    return np.linalg.norm(found - np.asarray(expected)) / np.linalg.norm(expected)


def operators(file):
    return [node.op_type for node in onnx.load(file).graph.node]
