import copy
import json

import pytest
import safetensors.torch
import torch
from conftest import command, relative_error
from torch import nn
from torch.testing import assert_close

import shflbw
from shflbw.torch import accelerate, load, prune, save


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


def test_int8_is_small_and_close_and_spares_buffers(tmp_path):
    model = nn.Sequential(nn.Embedding(300, 256), nn.Linear(256, 256), nn.Linear(256, 4))
    model.register_buffer("causal", torch.full((200, 200), -torch.inf).triu(1))
    loaded = copy.deepcopy(model)
    tokens = torch.randint(300, (8, 64))
    prune(model, [tokens], 0.5)
    for name, dtype in (("plain", None), ("small", "int8")):
        save(model, tmp_path / name, dtype=dtype)
    plain, small = ((tmp_path / n).stat().st_size - model.causal.nbytes for n in ("plain", "small"))
    assert small < 0.3 * plain
    load(loaded, tmp_path / "small")
    assert torch.equal(loaded.causal, model.causal)
    assert torch.equal(loaded[2].weight, model[2].weight)
    assert "int8" in accelerate(loaded, "int8")[1].action
    assert 1e-4 < relative_error(loaded(tokens), model(tokens)) < 0.03
    with pytest.raises(shflbw.InputError, match="'int8', or None"):
        save(model, tmp_path / "other", dtype="int4")


def compiled_blocks(model):
    model.bert.encoder.layer[0] = torch.compile(model.bert.encoder.layer[0])
    return model


WRAPPERS = [nn.DataParallel, compiled_blocks, lambda model: nn.Sequential(nn.Sequential(model))]


@pytest.mark.filterwarnings("error:.*larger model")
@pytest.mark.parametrize("wrap", WRAPPERS)
def test_wrappers_do_not_matter_on_either_side(bert, tmp_path, wrap):
    bare, wrapped = copy.deepcopy(bert), copy.deepcopy(bert)
    prune(bert, vector=8)
    wanted = bert.state_dict()
    save(bert, tmp_path / "bare")
    save(wrap(bert), tmp_path / "wrapped")
    load(bare, tmp_path / "wrapped")
    load(wrap(wrapped), tmp_path / "bare")
    for model in (bare, wrapped):
        assert_close(list(model.state_dict().values()), list(wanted.values()), rtol=0, atol=0)


def test_a_body_loads_from_a_model_with_a_head_but_not_the_reverse(bert, tmp_path):
    save(bert, tmp_path / "whole")
    with pytest.warns(UserWarning, match="not loaded, such as 'cls"):
        load(bert.bert, tmp_path / "whole")
    save(bert.bert, tmp_path / "body")
    with pytest.raises(shflbw.InputError, match="file has no 'cls"):
        load(bert, tmp_path / "body")


@pytest.mark.parametrize("family", ["ViT", "ResNet", "Bert"])
def test_a_file_that_the_command_line_made_of_a_hub_folder_loads(tmp_path, family):
    import transformers

    sizes = {"hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}
    sizes = {"hidden_sizes": [16, 32], "depths": [1, 1]} if family == "ResNet" else sizes
    head = "ForSequenceClassification" if family == "Bert" else "ForImageClassification"
    kind = getattr(transformers, family + head)
    kind(getattr(transformers, f"{family}Config")(**sizes)).save_pretrained(tmp_path)
    model, weights = kind.from_pretrained(tmp_path), tmp_path / "model.safetensors"
    if family == "Bert":
        older = {
            name.replace("Norm.weight", "Norm.gamma"): tensor.clone()
            for name, tensor in safetensors.torch.load_file(weights).items()
        }
        older["bert.embeddings.position_ids"] = torch.arange(512)[None]
        weights = tmp_path / "older.safetensors"
        safetensors.torch.save_file(older, weights)
    source = tmp_path if family == "ResNet" else weights
    command("prune", source, "-o", tmp_path / "cut.safetensors", "--sparsity=0.5", "--vector=2")
    load(model, tmp_path / "cut.safetensors")
    assert accelerate(model).sparsity == pytest.approx(0.5, abs=0.02)


def test_the_command_line_times_the_layers_of_a_file(tmp_path):
    model = nn.Sequential(nn.Conv2d(8, 16, 3), nn.Linear(24, 64))
    prune(model, vector=8, include=["0", "1"])
    save(model, tmp_path / "file")
    rows = json.loads(command("bench", tmp_path / "file", "--seconds=0", "--json").stdout)["rows"]
    assert [(row["name"], row["sparsity"]) for row in rows] == [
        ("0.weight", 0.75),
        ("1.weight", 0.75),
    ]
