"""Matrices that are no called Linear, and inputs that are no tensors."""

import copy
import io
import random

import pytest
import safetensors
import timm
import torch
import transformers
from conftest import command, kernel_calls, relative_error
from torch import nn
from torch.testing import assert_close

import shflbw
from shflbw.torch import accelerate, compress, decelerate, load, prune, recover, save


def assert_near(ours, wanted):
    assert_close(ours, wanted, atol=1e-4, rtol=1e-4)


def assert_is_stock(model):
    for module in model.modules():
        assert "forward" not in vars(module) and "Sparse" not in type(module).__name__


def gpt2():
    config = transformers.GPT2Config(vocab_size=96, n_embd=64, n_layer=2, n_head=2)
    return transformers.GPT2LMHeadModel(config).eval()


def test_a_conv1d_is_cut_and_recovered_as_its_transposed_linear():
    linear = nn.Sequential(nn.Linear(64, 128), nn.GELU(), nn.Linear(128, 8))
    model = copy.deepcopy(linear)
    model[0] = transformers.pytorch_utils.Conv1D(128, 64)
    model[0].load_state_dict({"weight": linear[0].weight.T, "bias": linear[0].bias})
    batches = torch.randn(12, 64, 64).unbind()
    for one in (linear, model):
        dense = copy.deepcopy(one)
        prune(one, batches, 0.75, 16)
        recover(one, dense, batches, 20)
    assert_close(model[0].weight.T, linear[0].weight, atol=1e-3, rtol=0)


@pytest.mark.parametrize("way", ["file", "int8 file", "zeros", "pickle"])
def test_gpt2_comes_back_and_runs_on_the_kernels(tmp_path, way):
    model, back, batches = gpt2(), gpt2(), list(torch.randint(96, (6, 4, 16)))
    compress(model, batches, sparsity=0.6, steps=2, vector=16, work_file=tmp_path / "work")
    if way == "zeros":
        back.load_state_dict(model.state_dict())
    elif way == "pickle":
        torch.save(model, file := io.BytesIO())
        back = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    else:
        save(model, tmp_path / "file", "int8" if "int8" in way else None)
        load(back, tmp_path / "file")
    report = accelerate(back)
    output, calls = kernel_calls(back, batches[0])
    assert calls == len(report) - len(report.left) >= 6
    most = 0.03 if "int8" in way else 1e-5
    assert relative_error(output.logits, model(batches[0]).logits) < most


@pytest.mark.parametrize("seed", range(40))
def test_attention_equals_pytorchs(seed):
    choose = random.Random(seed).choice
    width = choose([None, None, 24])
    flags = {
        name: choose([False, True])
        for name in ("bias", "add_bias_kv", "add_zero_attn", "batch_first")
    }
    model = nn.MultiheadAttention(32, 4, kdim=width, vdim=width, **flags).eval()
    for vector in (weight for weight in model.parameters() if weight.dim() == 1):
        nn.init.normal_(vector)
    examples = choose([(), (3,)])

    def tokens(count, size):
        return torch.randn(
            *((*examples, count) if flags["batch_first"] else (count, *examples)), size
        )

    query = tokens(5, 32)
    key = query if width is None and choose([False, True]) else tokens(5, width or 32)
    value = choose([key, key + 1])
    padding = (torch.arange(5) == 4).expand(*examples, 5)
    masks = [None, torch.ones(5, 5).triu(1).bool(), torch.rand(12 if examples else 4, 5, 5) < 0]
    options = {
        "key_padding_mask": choose([None, padding]),
        "attn_mask": choose(masks),
        "need_weights": choose([False, True]),
        "average_attn_weights": choose([False, True]),
    }
    prune(model, vector=8, include=["*", "out_proj"])
    assert_is_stock(model)
    wanted = model(query, key, value, **options)
    assert accelerate(model).sparsity > 0.7
    found, calls = kernel_calls(model, query, key, value, **options)
    assert calls >= 2
    assert_near(found, wanted)


@pytest.mark.parametrize("way", ["kept", "file", "zeros", "serving"])
def test_every_matrix_of_pytorchs_transformer_is_fitted_and_accelerated(tmp_path, way):
    dense = nn.Transformer(32, 2, 2, 2, 64, batch_first=True).eval()
    model, back = copy.deepcopy(dense), copy.deepcopy(dense)
    batches = [(torch.randn(8, 9, 32), torch.randn(8, 7, 32)) for _ in range(6)]
    report = prune(model, batches, 0.5, 8)
    assert {layer.action for layer in report} == {"reconstructed"}
    recover(model, dense, batches, 3)
    assert_is_stock(model)
    wanted = model(*batches[0])
    if way == "file":
        save(model, tmp_path / "file")
        load(model := back, tmp_path / "file")
    elif way == "zeros":
        back.load_state_dict(model.state_dict())
        model = back
    assert not accelerate(model, keep_dense=way != "serving").left
    output, calls = kernel_calls(model, *batches[0])
    assert calls == len(report) + 2  # Attention to the encoder projects two inputs.
    assert_near(output, wanted)
    if way != "serving":
        assert_near(copy.deepcopy(model)(*batches[0]), wanted)
        decelerate(model)
        assert_is_stock(model)


TIMM = {
    "beit_base_patch16_224": {"embed_dim": 32, "depth": 2, "num_heads": 2},
    "eva02_tiny_patch14_224": {"embed_dim": 32, "depth": 2, "num_heads": 2, "patch_size": 16},
    "swinv2_tiny_window8_256": {"embed_dim": 32, "depths": (2,), "num_heads": (2,)},
}


@pytest.mark.parametrize("name", TIMM)
@pytest.mark.parametrize("has_batches", [False, True])
def test_a_weight_that_a_parent_passes_to_linear(name, has_batches):
    model = timm.create_model(name, img_size=32, **TIMM[name]).eval()
    for vector in (weight for weight in model.parameters() if weight.dim() == 1):
        nn.init.normal_(vector)
    batches = torch.randn(3, 8, 3, 32, 32).unbind()
    report = prune(model, batches if has_batches else None, 0.5, 8)
    actions = [layer.action for layer in report if "qkv" in layer.name]
    assert actions == ["reconstructed" if has_batches else "cut by magnitude"] * 2
    wanted = model(batches[0])
    report = accelerate(model)
    for _ in range(2):
        output, calls = kernel_calls(model, batches[0])
        assert calls == len(report) - len(report.left)
        assert_near(output, wanted)
    routed = [name for name, module in model.named_modules() if "forward" in vars(module)]
    assert [name.rpartition(".")[2] for name in routed] == ["attn"] * 2


class Bare(nn.Module):
    def __init__(self):
        super().__init__()
        self.passed = nn.Parameter(torch.randn(32, 32) / 6)
        self.read, self.head = nn.Linear(32, 32), nn.Linear(32, 4)

    def forward(self, x):
        return self.head(
            torch.matmul(nn.functional.linear(x, self.passed).tanh(), self.read.weight)
        )


def test_a_bare_parameter_is_pruned_and_another_use_gets_its_reason():
    model, inputs = Bare(), torch.randn(256, 32)
    report = prune(model, inputs.split(64), 0.5, 8)
    assert report[0].action == "reconstructed" and "passes it to matmul" in report[1].reason
    wanted = model(inputs)
    accelerate(model)
    output, calls = kernel_calls(model, inputs)
    assert calls == 1
    assert_near(output, wanted)


def seq2seq(family):
    sizes = {"vocab_size": 96, "d_model": 32, "decoder_start_token_id": 2, "eos_token_id": 2}
    sizes |= {"pad_token_id": 0, "bos_token_id": 1}
    if family == "T5":
        sizes |= {"d_kv": 16, "d_ff": 64, "num_layers": 1, "num_heads": 2}
    else:
        for side in ("encoder", "decoder"):
            sizes |= {f"{side}_layers": 1, f"{side}_attention_heads": 2, f"{side}_ffn_dim": 64}
    sources = torch.randint(3, 96, (6, 4, 9))
    if family == "Whisper":
        sizes |= {"max_source_positions": 10, "max_target_positions": 24, "num_mel_bins": 8}
        sizes |= {"begin_suppress_tokens": None}
        sources = torch.randn(6, 4, 8, 20)
    config = getattr(transformers, f"{family}Config")(**sizes)
    return getattr(transformers, f"{family}ForConditionalGeneration")(config).eval(), sources


@pytest.mark.parametrize("family", ["T5", "Bart", "Whisper"])
def test_sources_alone_are_enough(family):
    model, sources = seq2seq(family)
    dense = copy.deepcopy(model)
    report = prune(model, [{model.main_input_name: some} for some in sources], 0.5, 8)
    assert {one.action for one in report if "decoder" in one.name and one.sparsity} == {
        "reconstructed"
    }
    assert recover(model, dense, list(sources), 2).agreement is not None
    with pytest.raises(shflbw.InputError, match="reads no text"):
        prune(model, ["a sentence"])


def test_a_model_without_a_head_is_told_what_it_needs():
    model, sources = seq2seq("T5")
    with pytest.raises(shflbw.InputError, match="add decoder_input_ids"):
        prune(transformers.T5Model(model.config), list(sources))


@pytest.mark.parametrize("form", ["texts", "lists", "tokens"])
def test_a_sentence_transformer(text_folders, texts, tmp_path, form):
    from sentence_transformers import SentenceTransformer

    model = SentenceTransformer(str(text_folders["embedder"]))
    groups = [texts[start : start + 20] for start in range(0, len(texts), 20)]
    tokens = [model.tokenizer(some, padding=True, return_tensors="pt") for some in groups]
    dense = model.encode(texts, convert_to_tensor=True)
    report = prune(model, {"texts": texts, "lists": groups, "tokens": tokens}[form], 0.5, 8)
    cut = model.encode(texts, convert_to_tensor=True)
    assert report.cosine == pytest.approx(
        torch.cosine_similarity(cut, dense).mean().item(), abs=0.02
    )
    model.save(str(tmp_path))
    back = SentenceTransformer(str(tmp_path))
    assert accelerate(back).sparsity == pytest.approx(0.5, abs=0.01)
    assert_near(back.encode(texts, convert_to_tensor=True), cut)


def test_a_cross_encoder(text_folders, texts, tmp_path):
    from sentence_transformers import CrossEncoder

    if not hasattr(CrossEncoder, "preprocess"):
        pytest.skip("sentence-transformers is too old")

    model = CrossEncoder(str(text_folders["reranker"]))
    with pytest.raises(shflbw.InputError, match="takes pairs"):
        prune(model, texts)
    pairs = list(zip(texts, reversed(texts), strict=True))
    report = compress(model, pairs, sparsity=0.4, steps=2, vector=8, work_file=tmp_path / "work")
    assert report.sparsity > 0.3 and report.cosine > 0.8


def test_a_classifier_that_needs_no_targets_is_given_none():
    generator, sources = seq2seq("Bart")
    sources[..., -1] = generator.config.eos_token_id
    model = transformers.BartForSequenceClassification(generator.config)
    report = prune(model, [{"input_ids": some} for some in sources], 0.5, 8)
    assert any("decoder" in one.name and one.action == "reconstructed" for one in report)


def test_a_hook_runs_once_when_a_layer_falls_back_to_pytorch():
    model, tokens = gpt2(), torch.randint(96, (2, 8))
    model.lm_head = nn.Linear(model.config.n_embd, 8192)
    model.lm_head.register_forward_hook(lambda module, inputs, output: 2 * output)
    prune(model, sparsity=0.5, vector=16, exclude="lm_head")
    wanted = model(tokens).logits
    accelerate(model, "int8")
    assert "int8" in repr(model.lm_head)
    assert relative_error(model(tokens).logits, wanted) < 0.05


def test_only_a_conv1d_is_stored_transposed(tmp_path):
    model, file = gpt2(), tmp_path / "file"
    model.transformer.register_buffer("T", torch.eye(3)[:2])
    for version in (1, 4):
        save(model, file)
        load(model, file)
        assert safetensors.safe_open(file, "pt").metadata()["format_version"] == str(version)
        prune(model, sparsity=0.5, vector=16)
    with pytest.raises(AssertionError, match="holds transposed"):
        command("export", file, "-o", tmp_path / "dense.safetensors", "--format=dense")
