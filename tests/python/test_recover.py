import copy

import pytest
import torch
from torch import nn

import shflbw.torch
from shflbw import InputError
from shflbw.torch._compact import CompactWeight
from shflbw.torch._layers import find_layers
from shflbw.torch._learners import Learners
from shflbw.torch._recovery import gradient_with_pull

LAYERS = {
    "linear": (lambda: nn.Linear(70, 100), (3, 11, 70)),
    "one token": (lambda: nn.Linear(64, 64, bias=False), (64,)),
    "3x3": (lambda: nn.Conv2d(16, 64, 3, padding=1), (2, 16, 9, 7)),
    "strided": (lambda: nn.Conv2d(16, 64, 3, 2, 1, padding_mode="reflect"), (2, 16, 9, 8)),
    "strided 1x1": (lambda: nn.Conv2d(64, 64, 1, 2, bias=False), (2, 64, 7, 8)),
    "one picture": (lambda: nn.Conv2d(16, 64, (1, 3), padding=(0, 1)), (16, 5, 6)),
}


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("kind", LAYERS)
def test_sparse_steps_have_pytorchs_gradients(kind, threads):
    torch.set_num_threads(threads)
    make, shape = LAYERS[kind]
    layer = make()
    shflbw.torch.prune(layer, include="weight")
    inputs = torch.randn(shape, requires_grad=True)
    others = [inputs] if layer.bias is None else [inputs, layer.bias]
    wanted = layer(inputs)
    grad = torch.randn_like(wanted)
    wanted_grads = torch.autograd.grad(wanted, [layer.weight, *others], grad)

    compact = CompactWeight(find_layers(layer)[0])
    with compact.in_use():
        output = layer(inputs).mul_(1)
    of_values, *of_others = torch.autograd.grad(output, [compact.values, *others], grad)
    torch.testing.assert_close(output, wanted, check_stride=True)
    torch.testing.assert_close(
        [compact.whole_of(of_values), *of_others], list(wanted_grads), atol=1e-4, rtol=1e-4
    )


def test_the_pull_is_the_engines():
    """The same example as in tests/prune/recovery_test.cpp."""
    grad, miss = torch.tensor([[3.0, 4, 12, 0, 0, 0], [25, 25, -12, 7, 7, 7]]).view(2, 3, 2, 1)
    factor = 2 * 13 / (9 * 9 + 16 * 16 + 12 * 12) ** 0.5
    wanted = grad + factor * torch.tensor([9.0, 16, -12, 0, 0, 0]).view(3, 2, 1)
    torch.testing.assert_close(gradient_with_pull(grad, miss, 0), wanted)
    torch.testing.assert_close(gradient_with_pull(grad, 0 * miss, 0), grad)
    images = gradient_with_pull(grad[:, None], miss[:, None], 0)
    torch.testing.assert_close(images[:, 0], wanted)


def wide_mlp():
    return nn.Sequential(
        nn.Linear(64, 128), nn.GELU(), nn.Linear(128, 128), nn.GELU(), nn.Linear(128, 8)
    )


def convnet():
    def block(inputs):
        return nn.Conv2d(inputs, 32, 3, padding=1), nn.BatchNorm2d(32), nn.ReLU(inplace=True)

    return nn.Sequential(*block(3), *block(32), *block(32), nn.Conv2d(32, 4, 1))


def cut_by_magnitude(dense):
    model = copy.deepcopy(dense)
    shflbw.torch.prune(model, sparsity=0.75, vector=16)
    return model


def error_of(model, dense, inputs):
    with torch.no_grad():
        return (model.eval()(inputs) - dense.eval()(inputs)).float().square().mean()


@pytest.mark.parametrize(
    ("make", "shape", "dtype"),
    [
        (wide_mlp, (64, 64), torch.float32),
        (wide_mlp, (64, 64), torch.bfloat16),
        (wide_mlp, (64, 64), torch.float16),
        (convnet, (4, 3, 8, 8), torch.float32),
    ],
)
def test_it_comes_closer_on_new_inputs_and_changes_nothing_else(make, shape, dtype):
    dense = make().to(dtype)
    model = cut_by_magnitude(dense)
    new, *batches = torch.randn(41, *shape, dtype=dtype)
    before = error_of(model, dense, new)
    old, old_dense = copy.deepcopy((model.state_dict(), dense.state_dict()))
    model.train()

    report = shflbw.torch.recover(model, dense, batches, steps=150)
    assert model.training and all(p.requires_grad and p.grad is None for p in model.parameters())
    assert error_of(model, dense, new) < 0.9 * before
    assert "0 weights on the sparse" not in report.notes[0]
    torch.testing.assert_close(dense.state_dict(), old_dense, atol=0, rtol=0)
    left = {layer.name for layer in report.left}
    for name, tensor in model.state_dict().items():
        if name in left or "running" in name:
            assert torch.equal(tensor, old[name]), name
        elif tensor.dim() > 1:
            assert torch.equal(tensor == 0, old[name] == 0) and not torch.equal(tensor, old[name])


def test_a_transformer_ignores_its_padding(bert):
    models = [cut_by_magnitude(bert) for _ in range(2)]
    ids = torch.randint(1, 100, (12, 8, 10))
    mask = (torch.arange(10) < torch.randint(4, 10, (12, 8, 1))).long()
    with torch.no_grad():
        taught = bert(ids[0], mask[0]).logits
        before = (models[0](ids[0], mask[0]).logits - taught)[mask[0] == 1].square().mean()
    for model, padded in zip(models, (ids, ids * mask), strict=True):
        batches = [{"input_ids": i, "attention_mask": m} for i, m in zip(padded, mask, strict=True)]
        shflbw.torch.recover(model, bert, batches[1:], steps=60)
    with torch.no_grad():
        first, second = (model(ids[0], mask[0]).logits for model in models)
    assert (first - taught)[mask[0] == 1].square().mean() < 0.95 * before
    torch.testing.assert_close(first, second, atol=1e-3, rtol=0)


def test_the_optimizer_holds_only_kept_values():
    model = cut_by_magnitude(wide_mlp())
    learners = Learners(model)
    held = sum(state["exp_avg"].numel() for state in learners._optimizer.state.values())
    assert held == pytest.approx((64 * 128 + 128 * 128) // 4 + 128 + 128 + 8, rel=0.01)


def test_a_model_that_gets_worse_is_put_back():
    dense = wide_mlp()
    model = copy.deepcopy(dense)
    shflbw.torch.prune(model, sparsity=0.01, vector=1)
    batches = list(torch.randn(10, 2, 64))
    old = copy.deepcopy(model.state_dict())
    with pytest.warns(UserWarning, match="as it was"):
        shflbw.torch.recover(model, dense, batches, steps=200)
    torch.testing.assert_close(model.state_dict(), old, atol=0, rtol=0)


def test_a_batch_with_nan_is_named_and_spoils_nothing():
    dense = wide_mlp()
    model = cut_by_magnitude(dense)
    old = copy.deepcopy(model.state_dict())
    batches = list(torch.randn(4, 8, 64))
    batches[2][0, 0] = torch.nan
    with pytest.raises(InputError, match="batch 2 gave NaN"):
        shflbw.torch.recover(model, dense, batches, steps=10)
    torch.testing.assert_close(model.state_dict(), old, atol=0, rtol=0)
    assert "forward" not in vars(model[0])


def test_wrong_arguments(mlp):
    dense = wide_mlp()
    model = cut_by_magnitude(dense)
    batches = [torch.randn(4, 64)]
    for arguments, message in [
        ((dense, model, batches), "no layer is pruned"),
        ((model, model, batches), "shares '0.weight'"),
        ((model, copy.deepcopy(model), batches), "already compute the same"),
        ((model, mlp, batches), "has no '0.weight' of that shape"),
        ((model, dense, []), "no batches"),
        ((model, dense, None), "batches must be"),
        ((model, dense, batches, 0.5), "steps must be"),
    ]:
        with pytest.raises(InputError, match=message):
            shflbw.torch.recover(*arguments)
