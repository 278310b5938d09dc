"""The compared models as a PyTorch user would write them, each with its loss on a random batch."""

from collections.abc import Callable

import torch
from torch import nn
from torch.nn import functional
from torchvision.models.resnet import Bottleneck

Job = dict[str, str]


def resnet(job: Job) -> nn.Module:
    channels, inputs = int(job["channels"]), 64
    is_small = job["stem"] == "small"
    size = 3 if is_small else 7
    layers = [
        nn.Conv2d(channels, inputs, size, 2, size // 2, bias=False),
        nn.BatchNorm2d(inputs),
        nn.ReLU(inplace=True),
    ]
    if not is_small:
        layers.append(nn.MaxPool2d(3, 2, 1))
    stages = zip(job["depths"].split(","), job["widths"].split(","), strict=True)
    for stage, (depth, width) in enumerate(stages):
        outputs = Bottleneck.expansion * int(width)
        stride = 2 if stage > 0 else 1
        projection = nn.Sequential(
            nn.Conv2d(inputs, outputs, 1, stride, bias=False), nn.BatchNorm2d(outputs)
        )
        layers.append(Bottleneck(inputs, int(width), stride, projection))
        layers += [Bottleneck(outputs, int(width)) for _ in range(int(depth) - 1)]
        inputs = outputs
    head = [nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(inputs, int(job["classes"]))]
    return nn.Sequential(*layers, *head)


def images(job: Job) -> torch.Tensor:
    side = int(job["side"])
    return torch.randn(int(job["batch"]), int(job["channels"]), side, side)


class Transformer(nn.Module):
    def __init__(self, job: Job) -> None:
        super().__init__()
        width, layers = int(job["width"]), int(job["layers"])
        self.embedding = nn.Embedding(int(job["vocabulary"]), width)
        nn.init.normal_(self.embedding.weight, std=width**-0.5)
        self.positions = torch.randn(int(job["length"]), width)
        self.body = nn.Transformer(
            width, int(job["heads"]), layers, layers, 4 * width, dropout=0, batch_first=True
        )
        # As in ours: dropout after each branch, but none inside attention or the feed-forward.
        for name, module in self.body.named_modules():
            if name.endswith(("dropout1", "dropout2", "dropout3")):
                module.p = 0.1

    def embed(self, ids: torch.Tensor) -> torch.Tensor:
        scaled = self.embedding(ids) * self.embedding.embedding_dim**0.5
        return functional.dropout(scaled + self.positions, 0.1)

    def forward(self, ids: torch.Tensor) -> torch.Tensor:
        causal = nn.Transformer.generate_square_subsequent_mask(ids.shape[1])
        hidden = self.body(self.embed(ids), self.embed(ids), tgt_mask=causal, tgt_is_causal=True)
        return functional.linear(hidden, self.embedding.weight)


class Gnmt(nn.Module):
    def __init__(self, job: Job) -> None:
        super().__init__()
        width, layers, vocabulary = (int(job[key]) for key in ("width", "layers", "vocabulary"))

        def lstm(inputs: int, bidirectional: bool = False) -> nn.Module:
            return nn.LSTM(inputs * width, width, batch_first=True, bidirectional=bidirectional)

        self.embedding = nn.Embedding(vocabulary, width)
        self.encoder = nn.ModuleList(
            lstm(2 if index == 1 else 1, index == 0) for index in range(layers)
        )
        self.decoder = nn.ModuleList(lstm(2 if index > 0 else 1) for index in range(layers))
        self.query = nn.Linear(width, width)
        self.key = nn.Linear(width, width, bias=False)
        self.direction = nn.Parameter(torch.randn(width))
        self.classifier = nn.Linear(width, vocabulary)
        self.dropout = nn.Dropout(0.2)

    def forward(self, ids: torch.Tensor) -> torch.Tensor:
        memory = self.embedding(ids)
        for index, layer in enumerate(self.encoder):
            output = layer(self.dropout(memory))[0]
            memory = memory + output if index >= 2 else output
        x = self.decoder[0](self.dropout(self.embedding(ids)))[0]
        hidden = (self.query(x)[:, :, None] + self.key(memory)[:, None]).tanh()
        context = (hidden @ (self.direction / self.direction.norm())).softmax(-1) @ memory
        for index, layer in enumerate(self.decoder[1:]):
            output = layer(self.dropout(torch.cat([x, context], -1)))[0]
            x = x + output if index >= 1 else output
        return self.classifier(x)


def with_loss(job: Job) -> tuple[nn.Module, Callable[[], torch.Tensor]]:
    batch = int(job["batch"])
    if job["model"] == "resnet":
        order = torch.channels_last if job["variant"] == "nhwc" else torch.contiguous_format
        network = resnet(job).to(memory_format=order)
        pixels = images(job).to(memory_format=order)
        labels = torch.randint(int(job["classes"]), (batch,))
        return network, lambda: functional.cross_entropy(network(pixels), labels)
    network = Gnmt(job) if job["model"] == "gnmt" else Transformer(job)
    ids = torch.randint(int(job["vocabulary"]), (batch, int(job["length"])))
    return network, lambda: functional.cross_entropy(
        network(ids).flatten(0, 1), ids.flatten(), label_smoothing=0.1
    )


def random_masks(network: nn.Module, sparsity: float) -> dict[nn.Parameter, torch.Tensor]:
    """Prunes the layers that shflbw does. Dense kernels take as long with any pattern."""
    matrices = [value for value in network.parameters() if value.dim() > 1]
    # The first is the stem or the embedding, and the last the classifier unless that is tied.
    pruned = matrices[1:] if isinstance(network, Transformer) else matrices[1:-1]
    masks = {weight: torch.empty_like(weight).bernoulli_(1 - sparsity) for weight in pruned}
    for weight, mask in masks.items():
        weight.detach().mul_(mask)
    return masks
