import copy
from pathlib import Path

import pytest
import torch
from torch import nn

import shflbw.torch

FIXTURES = Path(__file__).resolve().parents[1] / "fixtures"


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
    threads = torch.get_num_threads()
    yield
    torch.set_num_threads(threads)


@pytest.fixture
def fixtures():
    return FIXTURES


@pytest.fixture
def mlp():
    return nn.Sequential(
        nn.Linear(24, 64), nn.GELU(), nn.Linear(64, 40), nn.Tanh(), nn.Linear(40, 5)
    )


@pytest.fixture
def pruned(mlp):
    shflbw.torch.prune(mlp, vector=8)
    return mlp


@pytest.fixture
def accelerated(pruned):
    model = copy.deepcopy(pruned)
    shflbw.torch.accelerate(model)
    return model


@pytest.fixture
def bert():
    import transformers

    config = transformers.BertConfig(
        vocab_size=100,
        hidden_size=32,
        num_hidden_layers=2,
        num_attention_heads=2,
        intermediate_size=64,
        initializer_range=0.2,
    )
    return transformers.BertForMaskedLM(config).eval()


@pytest.fixture
def sentences():
    """Batches of eight, of 3 to 12 real tokens each."""
    return [
        {
            "input_ids": torch.randint(1, 100, (8, 12)),
            "attention_mask": (torch.arange(12) < torch.randint(3, 13, (8, 1))).long(),
        }
        for _ in range(12)
    ]
