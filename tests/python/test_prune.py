import copy
import itertools

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import shflbw
from shflbw.torch import prune


def correlated(count, width, rank=6):
    basis = torch.randn(rank, width, generator=torch.Generator().manual_seed(1))
    return torch.randn(count, rank) @ basis + 0.1 * torch.randn(count, width) + 1


def error(model, dense, inputs):
    with torch.no_grad():
        wanted = dense(inputs).float()
        return ((model(inputs).float() - wanted).square().mean() / wanted.var(0).mean()).item()


def entries(report):
    return {layer.name: layer for layer in report}


def assert_same_state(model, other):
    assert_close(model.state_dict(), other.state_dict(), rtol=0, atol=0)


def test_rows_form_groups_that_keep_the_same_columns():
    layer = nn.Linear(48, 64)
    before = layer.weight.detach().clone()
    report = prune(layer, sparsity=0.75, vector=16)
    kept = layer.weight != 0
    assert (kept.unique(dim=0, return_counts=True)[1] % 16 == 0).all()
    assert report[0].sparsity == report.sparsity == 1 - kept.double().mean() == 0.75
    assert torch.equal(layer.weight, before * kept)
    assert before[kept].abs().mean() > 1.1 * before.abs().mean()


def test_kept_weights_solve_the_ridge_regression():
    layer = nn.Linear(24, 16)
    dense = copy.deepcopy(layer).double()
    inputs = correlated(400, 24)
    # Without gradients, all outputs count alike.
    layer.register_forward_hook(lambda module, inputs, output: output.detach())
    prune(layer, inputs.split(100), sparsity=0.5, vector=4)
    centred = (inputs - inputs.mean(0)).double()
    hessian = centred.T @ centred
    squares = dense.weight.detach().square().sum(0)
    hessian += torch.diag(0.01 * (hessian.diagonal() * squares).mean() / squares)
    for row, before in zip(layer.weight, dense.weight, strict=True):
        kept = row != 0
        wanted = torch.linalg.solve(hessian[kept][:, kept], (hessian @ before)[kept])
        # The row is then scaled up to the variance that it had.
        variance = wanted @ hessian[kept][:, kept] @ wanted
        wanted *= (before @ hessian @ before / variance).sqrt()
        assert_close(row[kept].double(), wanted, atol=1e-3, rtol=0)
    assert_close(layer(inputs).mean(0), dense(inputs.double()).mean(0).float(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_reconstruction_beats_magnitude_on_new_inputs(mlp, dtype):
    dense = mlp.to(dtype)
    fitted, plain = copy.deepcopy(dense), copy.deepcopy(dense)
    prune(fitted, correlated(1000, 24).to(dtype).split(100), vector=8)
    prune(plain, vector=8)
    inputs = correlated(200, 24).to(dtype)
    assert {weight.dtype for weight in fitted.parameters()} == {dtype}
    assert error(fitted, dense, inputs) < 0.25 * error(plain, dense, inputs)


class Residual(nn.Module):
    """`second` adds nothing of its own, so it can only make up for `first`."""

    def __init__(self, add):
        super().__init__()
        self.second = nn.Linear(24, 24)
        self.first = nn.Linear(24, 24)
        self.dropout = nn.Dropout()
        self.add = add
        nn.init.normal_(self.second.weight, std=1e-3)

    def forward(self, x):
        stream = self.first(x)
        return self.add(self.dropout(self.second(x.clone())), stream)


@pytest.mark.parametrize("add", [torch.add, lambda a, b: b + a, lambda a, b: a.add_(b)])
def test_a_layer_makes_up_for_the_residual_it_is_added_to(add):
    batches = torch.randn(2000, 24).split(200)
    errors = []
    for adds in (add, lambda a, b: torch.stack([a, b]).sum(0)):
        torch.manual_seed(1)
        dense = Residual(adds).eval()
        model = copy.deepcopy(dense)
        prune(model, batches, sparsity=0.5, vector=4, include=["first", "second"])
        errors.append(error(model, dense, batches[0]))
    assert errors[0] < 0.3 * errors[1]


@pytest.mark.parametrize(
    "options",
    [
        {"kernel_size": 3, "padding": 1, "bias": False},
        {"kernel_size": 3, "stride": 2},
        {"kernel_size": (1, 5), "padding": (0, 2)},
        {"kernel_size": 3, "padding": 1, "padding_mode": "reflect"},
    ],
)
def test_a_convolution_is_fitted_through_its_batch_norm(options):
    norm = nn.BatchNorm2d(16, eps=0.01)
    for tensor in (norm.weight, norm.bias, norm.running_mean):
        nn.init.normal_(tensor)
    nn.init.uniform_(norm.running_var, 0.5, 2)
    dense = nn.Sequential(nn.Conv2d(12, 16, **options), norm, nn.ReLU(inplace=True)).eval()
    images = correlated(32 * 81, 12, rank=2).view(32, 9, 9, 12).permute(0, 3, 1, 2)
    model = copy.deepcopy(dense)
    prune(model, images.split(8), sparsity=0.5, vector=4)
    assert error(model, dense, images) < 0.02
    # Training goes on from the same function, since the norm has the new product's statistics.
    assert_close(model(images), model.train()(images), atol=0.02, rtol=0.01)


@pytest.mark.parametrize("as_tuples", [False, True])
def test_what_the_padding_holds_changes_nothing(bert, sentences, as_tuples):
    refilled = [
        {"input_ids": ids.where(mask == 1, 7), "attention_mask": mask}
        for ids, mask in (batch.values() for batch in sentences)
    ]
    other = copy.deepcopy(bert)
    prune(bert, sentences, 0.5, 8)
    prune(other, [tuple(batch.values()) for batch in refilled] if as_tuples else refilled, 0.5, 8)
    assert_same_state(bert, other)


def test_padding_is_found_in_pytorchs_own_encoder():
    model = nn.TransformerEncoderLayer(16, 2, 32)
    other = copy.deepcopy(model)
    tokens = torch.randn(9, 20, 16)
    padding = torch.arange(9) >= torch.randint(2, 9, (20, 1))
    refilled = tokens.masked_fill(padding.T[..., None], 5)
    for encoder, inputs in ((model, tokens), (other, refilled)):
        prune(encoder, [(inputs, None, padding)], vector=4, include="linear?")
    assert_same_state(model, other)


def test_a_mask_that_fits_nothing_is_reported(mlp):
    class Masked(nn.Sequential):
        def forward(self, tokens, attention_mask):
            return super().forward(tokens)

    batch = (torch.randn(8, 12, 24), torch.ones(8, 1, 12, 12))
    assert "Padding was fitted too" in str(prune(Masked(*mlp), [batch], vector=8))


def test_a_square_mask_follows_a_sequence_first_model():
    model = nn.TransformerEncoder(
        nn.TransformerEncoderLayer(32, 2, 64), 2, enable_nested_tensor=False
    )
    padding = torch.arange(8) >= torch.randint(2, 8, (8, 1))
    inputs = torch.randn(8, 8, 8, 32)
    weights = []
    for filler in (0 * inputs, 5 * inputs.flip(3)):
        cut = copy.deepcopy(model)
        filled = torch.where(padding.T[..., None], filler, inputs)
        prune(cut, [{"src": tokens, "src_key_padding_mask": padding} for tokens in filled])
        weights.append(cut.layers[0].linear1.weight)
    assert_close(*weights)


def test_a_stem_and_a_head_are_found_in_numbered_stages():
    stages = (nn.Sequential(nn.Conv2d(*widths, 1)) for widths in ((3, 32), (32, 32), (32, 10)))
    assert [layer.reason for layer in prune(nn.Sequential(*stages)).left] == [
        "it is the stem",
        "it is the head",
    ]


@pytest.mark.skipif(not hasattr(torch.compiler, "set_stance"), reason="PyTorch is too old")
def test_a_compiled_model_is_cut_as_an_eager_one(mlp):
    batches = [torch.randn(64, 24) for _ in range(4)]
    compiled = copy.deepcopy(mlp)
    compiled.compile(backend="eager")
    for model in (mlp, compiled):
        prune(model, batches, vector=8)
    assert_close(compiled.state_dict(), mlp.state_dict())


@pytest.mark.parametrize(
    "setting", [{"seed": -1}, {"vector": 32.0}, {"sparsity": "50%"}, {"include": [nn.Linear]}]
)
def test_a_setting_of_the_wrong_kind_is_an_input_error(mlp, setting):
    with pytest.raises(shflbw.InputError, match="not"):
        prune(mlp, **setting)


def test_the_report_says_what_stays_dense_and_why(bert, sentences):
    embedding = bert.get_input_embeddings().weight
    before = embedding.detach().clone()
    report = prune(bert, sentences, vector=8, exclude=["*.layer.0.attention"])
    layers = entries(report)
    assert "tied to 'bert.embeddings" in layers["cls.predictions.decoder.weight"].reason
    assert "excludes" in layers["bert.encoder.layer.0.attention.self.key.weight"].reason
    assert "Linear" in layers["bert.embeddings.position_embeddings.weight"].reason
    assert layers["bert.encoder.layer.1.output.dense.weight"].action == "reconstructed"
    for layer in report:
        share = (bert.get_parameter(layer.name) == 0).double().mean().item()
        assert share == pytest.approx(layer.sparsity, abs=0.011)
        assert (layer.action == "left") == (layer.sparsity == 0)
        assert layer.name in str(report)
    assert torch.equal(embedding, before)


def test_the_last_block_of_an_encoder_is_no_head(bert, sentences):
    report = prune(bert.bert, sentences, vector=8)
    assert all("embeddings" in layer.name for layer in report.left)


class Tangled(nn.Module):
    def __init__(self):
        super().__init__()
        self.head = nn.Linear(16, 3)
        self.twice = nn.Linear(16, 16)
        self.never = nn.Linear(16, 16)
        self.left, self.right = nn.Linear(16, 16), nn.Linear(16, 16)
        self.right.weight = self.left.weight
        self.grouped = nn.Conv2d(16, 16, 1, groups=2)
        self.stem = nn.Conv2d(3, 16, 3)

    def forward(self, x):
        x = self.grouped(self.stem(x)).mean((2, 3))
        return self.head(self.right(self.left(self.twice(self.twice(x).tanh()))))


def test_layers_go_by_the_order_in_which_they_run():
    dense = Tangled()
    model, plain = copy.deepcopy(dense), copy.deepcopy(dense)
    images = torch.randn(400, 3, 4, 4)
    order = []
    report = prune(model, images.split(50), 0.5, 4, progress=lambda *step: order.append(step))
    assert {layer.name: layer.reason for layer in report.left} == {
        "head.weight": "it is the head",
        "never.weight": "it did not run on the batches",
        "grouped.weight": "no kernel takes a grouped convolution",
        "stem.weight": "it is the stem",
    }
    assert order[-1] == ("layers cut", 2, 2)
    assert model.right.weight is model.left.weight
    prune(plain, None, 0.5, 4, include=["twice", "left"])
    assert error(model, dense, images) < 0.5 * error(plain, dense, images)


def test_naming_a_layer_prunes_what_stays_dense_by_default():
    report = prune(
        Tangled(), torch.randn(64, 3, 4, 4), 0.5, 1, include=["head", "never", "grouped"]
    )
    assert {layer.name: layer.action for layer in report if layer.sparsity} == {
        "head.weight": "reconstructed",
        "never.weight": "cut by magnitude",
        "grouped.weight": "cut by magnitude",
    }


class Experts(nn.Module):
    def __init__(self):
        super().__init__()
        self.first = nn.Linear(24, 24)
        self.experts = nn.ModuleList(nn.Linear(24, 24) for _ in range(2))

    def forward(self, x):
        x = self.first(x)
        chosen = x[:, 0] > x[:, 0].mean()
        return x.index_put((chosen,), self.experts[0](x[chosen])).index_put(
            (~chosen,), self.experts[1](x[~chosen])
        )


def test_tokens_may_take_another_route_after_a_cut():
    dense = Experts()
    model = copy.deepcopy(dense)
    inputs = correlated(2000, 24, rank=8)
    prune(model, inputs.split(200), 0.7, 4, include=["first", "experts.0", "experts.1"])
    features = model.first(inputs)
    chosen = features[:, 0] > features[:, 0].mean()
    assert error(model.experts[0], dense.experts[0], features[chosen]) < 0.1


def test_it_leaves_modes_gradients_and_the_generator_alone(mlp):
    mlp[1].eval()
    mlp[0].bias.requires_grad_(False)
    twin = copy.deepcopy(mlp)
    batches = correlated(300, 24).split(100)
    state = torch.get_rng_state()
    with torch.inference_mode():
        prune(mlp, (batch + 0 for batch in batches), vector=8)
    assert torch.equal(torch.get_rng_state(), state)
    assert [module.training for module in mlp] == [True, False, True, True, True]
    assert [weight.requires_grad for weight in mlp.parameters()] == [True, False] + [True] * 4
    assert all(weight.grad is None for weight in mlp.parameters())
    assert type(mlp[0]) is nn.Linear and not mlp[0]._forward_hooks
    prune(twin, batches, vector=8)
    assert_same_state(mlp, twin)


def test_it_reads_a_bounded_part_of_endless_batches():
    report = prune(nn.Linear(4, 4), itertools.repeat(torch.randn(512, 4)), vector=2)
    assert "Only the first 4096" in str(report)


def test_a_model_without_gradients_is_still_fitted(mlp):
    mlp.register_forward_hook(lambda module, inputs, output: output.argmax(-1))
    report = prune(mlp, correlated(300, 24), vector=8)
    assert report[0].action == "reconstructed"
    assert "no gradient" in str(report)


def test_an_interruption_leaves_the_model_as_it_was(mlp):
    def interrupt(phase, done, total):
        if phase == "layers cut" and done == 2:
            raise KeyboardInterrupt

    before = copy.deepcopy(mlp)
    with pytest.raises(KeyboardInterrupt):
        prune(mlp, correlated(300, 24), vector=8, progress=interrupt)
    inputs = torch.randn(3, 24)
    assert torch.equal(mlp(inputs), before(inputs))
    assert_same_state(mlp, before)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sparsity": 75}, "did you mean 0.75"),
        ({"sparsity": float("nan")}, "at least 0"),
        ({"vector": 0}, "1 to 1024"),
        ({"include": ["encoder.*"]}, "'encoder.\\*' matches no weight"),
        ({"exclude": "*"}, "nothing would be pruned"),
        ({"batches": []}, "no batches"),
        ({"batches": [(torch.ones(2, 24), torch.ones(2))]}, "leave out labels"),
        ({"batches": [torch.full((2, 24), torch.nan)]}, "cannot prune '0.weight'.*NaN"),
    ],
)
def test_bad_arguments_change_nothing(mlp, arguments, message):
    before = copy.deepcopy(mlp)
    with pytest.raises(shflbw.InputError, match=message):
        prune(mlp, **arguments)
    assert_same_state(mlp, before)
