import copy
import random
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch import nn

import shflbw.torch

FIXTURES = Path(__file__).resolve().parents[1] / "fixtures"


def relative_error(ours, wanted):
    return ((ours.float() - wanted.float()).norm() / wanted.float().norm()).item()


def command(*arguments):
    words = [sys.executable, "-m", "shflbw", *map(str, arguments)]
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done


def kernel_calls(model, *arguments, **keywords):
    """The output, and how many products ran on the kernels."""

    class Counter(torch.utils._python_dispatch.TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            self.count += function is torch.ops.shflbw.product.default
            return function(*args, **(kwargs or {}))

    with torch.no_grad(), Counter() as counter:
        return model(*arguments, **keywords), counter.count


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


WORDS = [first + second for first in "abcdefgh" for second in "aeiou"]


@pytest.fixture
def texts():
    chance = random.Random(0)
    return [" ".join(chance.choices(WORDS, k=chance.randint(3, 12))) for _ in range(200)]


@pytest.fixture(scope="session")
def text_folders(tmp_path_factory):
    """Tiny models as their libraries save them."""
    import transformers
    from sentence_transformers import SentenceTransformer

    torch.manual_seed(0)
    pieces = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *WORDS]
    vocabulary = tmp_path_factory.mktemp("vocabulary") / "vocab.txt"
    vocabulary.write_text("\n".join(pieces))
    tokenizer = transformers.BertTokenizerFast.from_pretrained(vocabulary.parent)
    heads = {
        "encoder": ("Model", 2),
        "classifier": ("ForSequenceClassification", 3),
        "reranker": ("ForSequenceClassification", 1),
        "tagger": ("ForTokenClassification", 5),
        "reader": ("ForQuestionAnswering", 2),
    }
    folders = {name: tmp_path_factory.mktemp(name) for name in [*heads, "embedder"]}
    for name, (head, labels) in heads.items():
        config = transformers.BertConfig(
            vocab_size=len(pieces),
            hidden_size=32,
            num_hidden_layers=1,
            num_attention_heads=2,
            intermediate_size=64,
            initializer_range=0.1,
            num_labels=labels,
        )
        getattr(transformers, f"Bert{head}")(config).save_pretrained(folders[name])
        tokenizer.save_pretrained(folders[name])
    SentenceTransformer(str(folders["encoder"])).save(str(folders["embedder"]))
    return folders


@pytest.fixture(scope="session")
def pictures(tmp_path_factory):
    """A folder of smooth pictures of many shapes."""
    import numpy as np
    from PIL import Image

    folder = tmp_path_factory.mktemp("pictures")
    chance = np.random.default_rng(0)
    for number in range(40):
        patches = Image.fromarray(chance.integers(0, 256, (6, 6, 3), np.uint8))
        patches.resize(tuple(chance.integers(30, 120, 2))).save(folder / f"{number}.png")
    return folder
