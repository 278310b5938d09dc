import copy
import json
import subprocess
import sys

import pytest
import safetensors.torch
import torch
from torch import nn
from torch.testing import assert_close

import shflbw
from shflbw.torch import accelerate, load, prune, save


def command(*arguments):
    return subprocess.check_output([sys.executable, "-m", "shflbw", *arguments], text=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_tensors_ties_and_masks_come_back(bert, sentences, tmp_path, dtype):
    bert.register_buffer("flags", torch.tensor([True, False]))
    bert.register_buffer("count", torch.tensor(2**40))
    fresh = copy.deepcopy(bert.to(dtype))
    for tensor in fresh.state_dict().values():
        tensor.fill_(1)
    prune(bert, vector=8)
    save(bert, tmp_path / "sparse.safetensors")
    load(fresh, tmp_path / "sparse.safetensors")
    assert_close(fresh.state_dict(), bert.state_dict(), rtol=0, atol=0)
    assert accelerate(fresh) == accelerate(bert)
    assert torch.equal(fresh(**sentences[0]).logits, bert(**sentences[0]).logits)


def test_the_command_line_reads_the_file(pruned, tmp_path):
    save(pruned, tmp_path / "sparse.safetensors")
    with safetensors.safe_open(tmp_path / "sparse.safetensors", "pt") as file:
        assert file.metadata()["format_version"] == "1"
        assert set(json.loads(file.metadata()["packed"])) == {"0.weight", "2.weight"}
    command("export", tmp_path / "sparse.safetensors", "--format", "dense", "-o", tmp_path / "d")
    assert_close(safetensors.torch.load_file(tmp_path / "d"), pruned.state_dict(), rtol=0, atol=0)


def test_a_file_that_the_command_line_pruned_is_accelerated(mlp, tmp_path):
    torch.save(mlp.state_dict(), tmp_path / "dense.pt")
    command(
        "prune", tmp_path / "dense.pt", "-o", tmp_path / "s", "--sparsity", "0.5", "--vector", "8"
    )
    load(mlp, tmp_path / "s")
    assert accelerate(mlp)[0].sparsity == (mlp[0].weight == 0).double().mean() == 0.5


def test_loading_replaces_the_masks_and_kernels(mlp, tmp_path):
    other = copy.deepcopy(mlp)
    prune(other, sparsity=0.5, vector=4, include="2")
    save(torch.compile(other), tmp_path / "other")
    prune(mlp, vector=8)
    accelerate(mlp)
    load(mlp, tmp_path / "other")
    assert [type(mlp[i]).__name__ for i in (0, 2)] == ["Linear", "SparseLinear"]
    inputs = torch.randn(4, 24)
    assert_close(mlp(inputs), other(inputs))


def test_a_file_that_does_not_fit_changes_nothing(pruned, tmp_path):
    save(pruned, tmp_path / "file")
    other = nn.Sequential(nn.Linear(24, 64), nn.Linear(64, 64), nn.Linear(64, 41))
    before = copy.deepcopy(other.state_dict())
    with pytest.raises(shflbw.InputError) as error:
        load(other, tmp_path / "file")
    for text in ("file has no '1.weight'", "model has no '4.bias'", "[40, 64] in the file"):
        assert text in str(error.value)
    assert_close(other.state_dict(), before, rtol=0, atol=0)


def test_a_tie_that_the_file_lacks_is_refused(tmp_path):
    model = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4))
    save(model, tmp_path / "file")
    model[1].weight = model[0].weight
    with pytest.raises(shflbw.InputError, match="ties"):
        load(model, tmp_path / "file")


def test_bad_files_and_types(pruned, tmp_path):
    with pytest.raises(shflbw.InputError, match="absent"):
        load(pruned, tmp_path / "absent")
    with pytest.raises(OSError, match="cannot be written"):
        save(pruned, tmp_path / "\udcff" / ("x" * 300))
    pruned.register_buffer("exact", torch.tensor(0.1, dtype=torch.float64))
    with pytest.raises(shflbw.InputError, match="'exact' would be rounded"):
        save(pruned, tmp_path / "rounded")
