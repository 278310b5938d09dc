"""Models and batches as users have them, and what the report says of a cut."""

import copy
import os
import signal

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import shflbw
from shflbw.torch import accelerate, prune


def mixed(count, width=48):
    mixing = torch.randn(12, width, generator=torch.Generator().manual_seed(1)) / 12**0.5
    return torch.randn(count, 12) @ mixing + 0.05 * torch.randn(count, width)


def change(model, dense, *inputs):
    with torch.no_grad():
        wanted = dense(*inputs)
        return ((model(*inputs) - wanted).norm() / wanted.norm()).item()


def reasons(report):
    return {layer.name.removesuffix(".weight"): layer.reason for layer in report.left}


def test_a_layer_with_a_constant_input_keeps_its_output():
    dense = nn.Linear(48, 64)
    model = copy.deepcopy(dense)
    query = torch.randn(1, 48).expand(32, -1)
    prune(model, [query] * 8, 0.5, 8)
    assert change(model, dense, query) < 1e-4


@pytest.mark.parametrize(("factor", "offset"), [(1000, 0), (1, 30)])
def test_the_scale_and_offset_of_an_input_do_not_matter(factor, offset):
    errors = []
    for units, shift in ((torch.ones(48), 0), (torch.tensor([factor] + [1.0] * 47), offset)):
        torch.manual_seed(0)
        dense = nn.Linear(48, 64).requires_grad_(False)
        dense.weight /= units
        dense.bias -= shift * dense.weight.sum(1)
        model = copy.deepcopy(dense)
        inputs = mixed(2500) * units + shift
        prune(model, inputs[500:].split(500), 0.5, 8)
        errors.append(change(model, dense, inputs[:500]))
    assert errors[1] == pytest.approx(errors[0], rel=0.05)


class Tagger(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Embedding(50, 32), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 8))

    def forward(self, input_ids, attention_mask):
        return super().forward(input_ids)


@pytest.mark.parametrize(
    ("as_mask", "wrap"),
    [
        (lambda real: ~real * -1e4, lambda model: model),
        (lambda real: (~real * -1e4)[:, None, None], lambda model: model),
        (lambda real: real.long(), nn.DataParallel),
    ],
)
def test_additive_masks_and_wrapped_models_leave_padding_out(as_mask, wrap):
    plain = Tagger()
    model = copy.deepcopy(plain)
    real = torch.arange(20) < torch.randint(4, 12, (4, 16, 1))
    words = torch.randint(2, 50, real.shape)
    prune(plain, list(zip(words.where(real, 0), real.long(), strict=True)), 0.5, 8)
    batches = zip(words.where(real, 1), map(as_mask, real), strict=True)
    prune(wrap(model), list(batches), 0.5, 8)
    assert_close(model.state_dict(), plain.state_dict(), rtol=0, atol=0)


def tiny_t5():
    import transformers

    config = transformers.T5Config(
        vocab_size=96, d_model=32, d_kv=16, d_ff=64, num_layers=3, num_heads=2
    )
    config.decoder_start_token_id = 0
    return transformers.T5ForConditionalGeneration(config).eval()


def translation_batches():
    real = torch.arange(20) < torch.randint(3, 9, (3, 16, 1))
    return [
        {
            "input_ids": torch.randint(3, 96, (16, 10)),
            "attention_mask": torch.ones(16, 10, dtype=torch.int64),
            "labels": torch.randint(3, 96, (16, 20)).where(some, -100),
        }
        for some in real
    ]


def test_ignored_labels_mark_a_decoders_padding():
    model, batches = tiny_t5(), translation_batches()
    masked = copy.deepcopy(model)
    prune(model, batches, 0.5, 8)
    spelled_out = [{**b, "decoder_attention_mask": (b["labels"] != -100).long()} for b in batches]
    prune(masked, spelled_out, 0.5, 8)
    assert_close(model.state_dict(), masked.state_dict(), rtol=0, atol=1e-4)


def tiny_llama(blocks=2):
    import transformers

    config = transformers.LlamaConfig(
        vocab_size=96,
        hidden_size=32,
        intermediate_size=64,
        num_hidden_layers=blocks,
        num_attention_heads=2,
    )
    return transformers.LlamaForCausalLM(config).eval()


def test_a_key_value_cache_stays_as_it_was_given():
    model = tiny_llama()
    caches = [model(torch.randint(96, (32, 12)), use_cache=True).past_key_values for _ in range(3)]
    steps = [{"input_ids": torch.randint(96, (32, 1)), "past_key_values": c} for c in caches]
    prune(model, steps, 0.5, 8)
    assert [cache.get_seq_length() for cache in caches] == [12] * 3


class Stash(nn.Module):
    """A block that hands a value on through a list, and changes its input in place."""

    def __init__(self):
        super().__init__()
        self.inner = nn.Linear(16, 16)

    def forward(self, x, stash):
        stash.append(self.inner(x.relu_()).tanh())
        return x + stash[0]


class Tangle(nn.Module):
    """It has a long skip, sums between its blocks, and a path that only large batches take."""

    def __init__(self):
        super().__init__()
        self.plain = nn.ModuleList(nn.Linear(16, 16) for _ in range(4))
        self.stashing = nn.ModuleList(Stash() for _ in range(3))
        self.head = nn.Linear(16, 4)

    def forward(self, x):
        skip = self.plain[0](x)
        second = self.plain[1](skip)
        x = self.plain[3](self.plain[2](second)) * skip
        if len(x) > 64:
            x = x * second
        stash = []
        for block in self.stashing:
            x = block(x, stash)
        return self.head(x)


class Taps(nn.Module):
    """A block that keeps its output in an attribute, and returns a list."""

    def __init__(self):
        super().__init__()
        self.inner = nn.Linear(16, 16)

    def forward(self, x):
        self.features = self.inner(x)
        return [self.features]


class Sly(nn.Module):
    """It reads a block's attribute, or a tensor that a block has changed in place."""

    def __init__(self, reads_attribute):
        super().__init__()
        self.reads_attribute = reads_attribute
        self.taps, self.relu = Taps(), nn.ReLU(inplace=True)
        self.layers = nn.ModuleList(nn.Linear(16, 16) for _ in range(4))

    def forward(self, x):
        hidden = self.taps(x).pop() + 1
        later = self.layers[0](self.relu(hidden))
        later = later + (self.taps.features if self.reads_attribute else hidden)
        return self.layers[3](self.layers[2](self.layers[1](later)))


SKIPPABLE = {
    "attribute": lambda: (Sly(True), list(torch.randn(3, 64, 16))),
    "in place": lambda: (Sly(False), list(torch.randn(3, 64, 16))),
    "T5": lambda: (tiny_t5(), translation_batches()),
    "Llama": lambda: (tiny_llama(3), list(torch.randint(96, (3, 8, 12)))),
    "tangle": lambda: (Tangle(), list(torch.randn(3, 64, 16))),
    "changing path": lambda: (Tangle(), [torch.randn(count, 16) for count in (96, 64, 64, 96)]),
}


@pytest.mark.parametrize("name", SKIPPABLE)
def test_skipping_blocks_gives_the_result_of_whole_passes(name, monkeypatch):
    model, batches = SKIPPABLE[name]()
    replayed = copy.deepcopy(model)
    prune(model, batches, 0.5, 8)
    monkeypatch.setattr(shflbw._engine, "BLOCK_INPUT_BYTES", -1)
    prune(replayed, batches, 0.5, 8)
    assert_close(model.state_dict(), replayed.state_dict(), rtol=0, atol=0)
    assert not any("forward" in vars(module) for module in model.modules())


def test_a_block_runs_no_more_often_in_a_deeper_model():
    def runs_of_first_block(blocks):
        model, runs = tiny_llama(blocks), []
        model.model.layers[0].mlp.register_forward_hook(lambda *_: runs.append(1))
        prune(model, list(torch.randint(96, (2, 4, 8))), 0.5, 8)
        return len(runs)

    assert runs_of_first_block(8) == runs_of_first_block(3)


class Detector(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = nn.Linear(64, 64)
        self.chooser = nn.Linear(64, 8)
        self.experts = nn.Parameter(torch.randn(8, 64, 64) / 8)
        self.lora_A, self.lora_B = nn.Linear(64, 8), nn.Linear(8, 64)
        self.kinds, self.boxes = nn.Linear(64, 30), nn.Linear(64, 4)

    def forward(self, x):
        x = self.body(x) + self.lora_B(self.lora_A(x))
        share, choice = self.chooser(x).softmax(-1).topk(1)
        x = share * torch.einsum("nk,nkm->nm", x, self.experts[choice[:, 0]])
        return self.kinds(x), self.boxes(x)


def test_heads_routers_and_adapters_stay_dense():
    model = Detector()
    report = prune(model, torch.randn(256, 64).split(64))
    assert reasons(report) == {
        "experts": "it is not the plain weight of a Linear or Conv2d",
        "chooser": "it is a router",
        "lora_A": "it is a factor of an adapter",
        "lora_B": "it is a factor of an adapter",
        "kinds": "it is the head",
        "boxes": "it is the head",
    }
    weights = torch.cat([weight.flatten() for weight in model.parameters() if weight.dim() > 1])
    assert report.model_sparsity == pytest.approx((weights == 0).double().mean().item())
    assert f"75.0% sparsity; {report.model_sparsity:.1%} of the whole model" in str(report)


def test_an_expert_that_is_written_into_place_is_no_head():
    class Mixture(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.expert, self.head = (nn.Linear(16, 16) for _ in range(3))

        def forward(self, x):
            x = self.first(x)
            mixed = torch.zeros(x.shape)
            mixed[::2] = self.expert(x[::2])
            return self.head(mixed)

    assert reasons(prune(Mixture(), torch.randn(64, 16), vector=4)) == {"head": "it is the head"}


class Branches(nn.Module):
    def __init__(self):
        super().__init__()
        self.loud, self.quiet = nn.Linear(32, 32), nn.Linear(32, 32)
        self.head = nn.Linear(32, 4)

    def forward(self, x):
        return self.head(self.loud(x[:, :32]).tanh() + 0.01 * self.quiet(x[:, 32:]).tanh())


def test_the_compute_allocation_spares_what_matters():
    dense = Branches()
    even, spread = copy.deepcopy(dense), copy.deepcopy(dense)
    inputs = torch.randn(2200, 64)
    prune(even, inputs[200:].split(200), 0.45, 4)
    report = prune(spread, inputs[200:].split(200), 0.45, 4, allocation="compute")
    assert [layer.sparsity for layer in report[:2]] == pytest.approx([0, 0.9], abs=0.01)
    assert change(spread, dense, inputs[:200]) < 0.1 * change(even, dense, inputs[:200])
    assert reasons(accelerate(spread))["loud"] == "it is dense"
    assert "int8" in accelerate(spread, "int8")[0].action


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"allocation": "compute"}, "needs batches"), ({"allocation": "global"}, "'uniform' or")],
)
def test_a_bad_allocation_is_refused(mlp, arguments, message):
    with pytest.raises(shflbw.InputError, match=message):
        prune(mlp, **arguments)


def test_the_report_foretells_the_error_on_new_inputs():
    dense = nn.Linear(48, 64, bias=False)
    model = copy.deepcopy(dense)
    report = prune(model, mixed(4000).split(200), 0.85, 8)
    new = mixed(2000)
    assert report[0].error == pytest.approx(change(model, dense, new), rel=0.1)
    cosine = torch.cosine_similarity(model(new), dense(new)).mean().item()
    assert report.cosine == pytest.approx(cosine, abs=0.01) and report.agreement is None
    assert "over 400 that were kept back" in str(report)


def test_large_damage_draws_a_warning(bert, sentences):
    dense = copy.deepcopy(bert)
    with pytest.warns(UserWarning, match='top choice .* try allocation="compute"'):
        report = prune(bert, sentences, 0.5, 8)
    tokens = torch.randint(1, 100, (200, 8))
    same = bert(tokens).logits.argmax(-1) == dense(tokens).logits.argmax(-1)
    assert report.agreement == pytest.approx(100 * same.float().mean().item(), abs=15)
    assert "changed the model much" not in str(prune(dense, sentences, 0.002, 1))


def test_copies_of_fitted_examples_are_not_taken_for_new_ones(mlp):
    report = prune(mlp, [torch.randn(64, 24)] * 10, vector=8)
    assert "that were fitted" in str(report)


def test_ctrl_c_during_a_fit_leaves_the_model_as_it_was():
    model = nn.Linear(512, 512)
    before = model.weight.detach().clone()
    steps = []

    def interrupt_soon(phase, done, total):
        steps.append(phase)
        if phase == "batches recorded":
            signal.setitimer(signal.ITIMER_VIRTUAL, 0.05)

    old = signal.signal(signal.SIGVTALRM, lambda *_: os.kill(os.getpid(), signal.SIGINT))
    try:
        with pytest.raises(KeyboardInterrupt):
            prune(model, torch.randn(64, 512), vector=1, progress=interrupt_soon)
    finally:
        signal.signal(signal.SIGVTALRM, old)
    assert "layers cut" not in steps and torch.equal(model.weight, before)
