import copy
import gc
import io
import weakref

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from shflbw.torch import prune


def train(model, optimizer, steps=3):
    for _ in range(steps):
        optimizer.zero_grad()
        model(torch.randn(16, 24, dtype=model[0].weight.dtype)).square().mean().backward()
        optimizer.step()


def assert_trains_under_mask(model, optimizer=torch.optim.AdamW):
    before = model[0].weight.detach().clone()
    train(model, optimizer(model.parameters(), lr=0.05))
    weight = model[0].weight
    assert (before == 0).double().mean() >= 0.75
    assert not weight[before == 0].any() and not weight.grad[before == 0].any()
    assert (weight != before)[before != 0].double().mean() > 0.5


def pickled(model):
    file = io.BytesIO()
    torch.save(model, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


def assigned(model):
    model.load_state_dict(copy.deepcopy(model.state_dict()), assign=True)
    return model


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "change",
    [
        lambda model: model,
        copy.deepcopy,
        pickled,
        assigned,
        lambda model: model.to(torch.bfloat16),
        lambda model: model.double().float(),
        lambda model: copy.deepcopy(model.requires_grad_(False)).requires_grad_(),
    ],
)
def test_masks_hold_through_training(pruned, change):
    assert_trains_under_mask(change(pruned))


def test_gradients_are_those_of_a_masked_product(mlp):
    reference = copy.deepcopy(mlp)
    prune(mlp, vector=8)
    reference.load_state_dict(mlp.state_dict())
    inputs = torch.randn(16, 24)
    for model in (mlp, reference):
        (model(inputs) + model(-inputs)).square().sum().backward()
    for ours, theirs in zip(mlp.parameters(), reference.parameters(), strict=True):
        assert_close(ours.grad, theirs.grad * (theirs != 0))


def test_momentum_from_before_the_cut_brings_nothing_back(mlp):
    optimizer = torch.optim.SGD(mlp.parameters(), lr=0.1, momentum=0.9)
    train(mlp, optimizer)
    prune(mlp, vector=8)
    pruned = mlp[0].weight == 0
    train(mlp, optimizer)
    assert torch.equal(mlp[0].weight == 0, pruned)


def test_a_change_by_hand_is_masked_before_it_counts(pruned):
    kept = pruned[0].weight != 0
    pruned(torch.randn(2, 24))
    pruned[0].weight.data += 1
    pruned.eval()(torch.randn(2, 24))
    assert torch.equal(pruned[0].weight != 0, kept)
    nn.init.ones_(pruned[0].weight)
    assert torch.equal(pruned[0](torch.eye(24)), kept.T + pruned[0].bias)


def test_a_weight_that_only_its_parent_reads_is_held_too():
    attention = nn.MultiheadAttention(16, 2)
    prune(attention, vector=4, include="out_proj")
    attention = copy.deepcopy(attention)
    pruned = attention.out_proj.weight == 0
    inputs = torch.randn(5, 16)
    attention(inputs, inputs, inputs)[0].sum().backward()
    torch.optim.Adam(attention.parameters()).step()
    assert pruned.any() and torch.equal(attention.out_proj.weight == 0, pruned)


def test_a_second_cut_replaces_the_first(pruned):
    prune(pruned, torch.randn(200, 24), sparsity=0.9, vector=4)
    assert len(pruned[0]._forward_pre_hooks) == len(pruned[0].weight._backward_hooks) == 1
    assert_trains_under_mask(pruned)


def test_masks_hold_in_a_compiled_model(pruned):
    pruned.compile(backend="aot_eager", fullgraph=True)
    assert_trains_under_mask(pruned)


def test_a_masked_model_is_freed_at_once():
    model = nn.Linear(8, 8)
    prune(model, vector=2)
    gc.collect()
    weight = weakref.ref(model.weight)
    del model
    assert weight() is None


@pytest.mark.parametrize("assign", [False, True])
def test_loading_masks_a_weight_that_no_hook_will_see(pruned, assign):
    zeros = pruned[0].weight == 0
    dense = {name: torch.randn_like(value) for name, value in pruned.state_dict().items()}
    pruned.load_state_dict(dense, assign=assign)
    pruned[0].weight.sum().backward()
    assert not pruned[0].weight[zeros].any() and not pruned[0].weight.grad[zeros].any()


def test_a_computed_weight_is_warned_of(pruned):
    nn.utils.parametrizations.weight_norm(pruned[0])
    with pytest.warns(UserWarning, match="will not keep its zeros"):
        pruned(torch.randn(2, 24))


def test_a_module_may_inherit_the_hooks_without_the_mask(pruned):
    other = nn.Identity()
    other._forward_pre_hooks.update(pruned[0]._forward_pre_hooks)
    assert other(3) == 3
