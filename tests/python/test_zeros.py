"""Masks that come back from the zeros, and weights that lose their zeros or are only lent."""

import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.func import functional_call
from torch.testing import assert_close

from shflbw._groups import Groups
from shflbw.torch import accelerate, load, prune, restore_masks, save


def reloaded(model, blank):
    blank.load_state_dict(model.state_dict())
    return blank


@pytest.mark.parametrize(("rows", "vector"), [(128, 32), (100, 16), (70, 8), (96, 24)])
def test_groups_are_found_and_hold_through_training(rows, vector):
    model = nn.Linear(64, rows)
    prune(model, sparsity=0.75, vector=vector)
    back = reloaded(model, nn.Linear(64, rows))
    zeros = model.weight == 0
    assert restore_masks(back)[0].sparsity == pytest.approx(zeros.double().mean().item())
    assert torch.equal(back.weight, model.weight)
    back(torch.randn(8, 64)).square().sum().backward()
    torch.optim.Adam(back.parameters()).step()
    assert torch.equal(back.weight == 0, zeros) and not torch.equal(back.weight, model.weight)


def test_short_groups_are_joined_without_losing_an_entry():
    order = np.array([[0, 1, -1], [2, 3, 4], [5, 6, -1]], np.int32)
    joined = Groups(order, np.eye(3, dtype=bool)).with_one_short()
    assert joined.row_order.tolist() == [[2, 3, 4], [0, 1, 5], [6, -1, -1]]
    assert joined.keep.astype(int).tolist() == [[0, 1, 0], [1, 0, 1], [0, 0, 1]]


def test_zeros_without_groups_are_left_free():
    model = nn.Sequential(nn.Linear(64, 64), nn.Linear(64, 64))
    nn.init.zeros_(model[0].weight)
    model[1].weight.data *= torch.rand(64, 64) < 0.5
    assert len(restore_masks(model).left) == 2


def test_save_pretrained_is_enough(bert, sentences, tmp_path):
    prune(bert, sentences, 0.5, 8)
    bert.save_pretrained(tmp_path)
    back = type(bert).from_pretrained(tmp_path)
    wanted = bert(**sentences[0]).logits
    assert accelerate(back) == accelerate(bert)
    assert_close(back(**sentences[0]).logits, wanted, atol=1e-4, rtol=0)


def test_a_second_cut_with_other_groups_is_warned_of(mlp):
    blank = copy.deepcopy(mlp)
    prune(mlp, sparsity=0.5, vector=8)
    back = reloaded(mlp, blank)
    prune(back, sparsity=0.5, vector=8)
    assert_close(back.state_dict(), mlp.state_dict(), rtol=0, atol=0)
    with pytest.warns(UserWarning, match="give vector=8"):
        prune(back, sparsity=0.5, vector=16)


@pytest.mark.parametrize("has_kernels", [False, True])
def test_a_lent_weight_is_used_as_it_is_and_never_changed(mlp, has_kernels):
    dense, inputs = copy.deepcopy(mlp), torch.randn(4, 24)
    before = copy.deepcopy(dense.state_dict())
    prune(mlp, vector=8)
    own = mlp(inputs)
    if has_kernels:
        accelerate(mlp)
    lent = functional_call(mlp, dict(dense.named_parameters()), inputs)
    assert_close(lent, dense(inputs))
    lent.sum().backward()
    assert dense[0].weight.grad.all()
    assert_close(dense.state_dict(), before, rtol=0, atol=0)
    assert_close(mlp(inputs), own)


def test_an_assigned_weight_is_masked(pruned):
    zeros = pruned[0].weight == 0
    pruned[0].weight = nn.Parameter(torch.randn(64, 24))
    with pytest.warns(UserWarning, match="zero again"):
        pruned(torch.randn(2, 24))
    assert torch.equal(pruned[0].weight == 0, zeros)


@pytest.mark.parametrize("is_saved", [False, True])
def test_a_merged_adapter_keeps_its_effect(pruned, tmp_path, is_saved):
    import peft

    blank, inputs = copy.deepcopy(pruned), torch.randn(16, 24)
    config = peft.LoraConfig(target_modules=["0"], init_lora_weights=False)
    adapted = peft.get_peft_model(pruned, config).train()
    tuned = adapted(inputs)
    merged = adapted.merge_and_unload().eval()
    assert_close(merged(inputs), tuned)
    with pytest.warns(UserWarning, match="'0.weight' are no longer zero"):
        if is_saved:
            save(merged, tmp_path / "file")
            load(merged := blank, tmp_path / "file")
        report = accelerate(merged)
    assert [layer.name for layer in report if layer.sparsity] == ["2.weight"]
    assert_close(merged(inputs), tuned)


def test_a_merge_into_an_accelerated_layer_is_told_of(accelerated):
    accelerated[0].weight.data += 0.1
    with torch.no_grad(), pytest.warns(UserWarning, match="merge of an adapter"):
        accelerated(torch.randn(2, 24))


@pytest.mark.parametrize("call", ["save", "prune"])
def test_zeros_that_are_first_values_can_still_learn(tmp_path, call):
    model = nn.Sequential(nn.Linear(96, 64), nn.Linear(64, 64))
    model[0].weight.data[:, 64:] = 0
    if call == "save":
        save(model, tmp_path / "file")
    else:
        prune(model, include="1")
    model(torch.randn(8, 96)).square().sum().backward()
    assert model[0].weight.grad[:, 64:].any(dim=0).all()
