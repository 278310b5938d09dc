"""python -m shflbw.hub"""

import gzip
import shutil

import onnxruntime
import pytest
import timm
import torch
import transformers
from conftest import relative_error

import shflbw.onnx
from shflbw.hub._command import main
from shflbw.hub._released import load_released
from shflbw.torch import accelerate

QUICK = ["--steps=2", "--vector=8"]


def hub(name, data, out, *options):
    return main([str(name), "--data", str(data), "-o", str(out), *options])


def assert_folder_serves(out, examples):
    """Both results load, and agree on a batch of a new shape."""
    released = load_released(str(out))
    inputs = released.prepare(examples)
    with torch.no_grad():
        wanted = released.call(released.model, inputs)
    assert accelerate(released.model).sparsity > 0.3
    options = onnxruntime.SessionOptions()
    options.register_custom_ops_library(shflbw.onnx.library())
    session = onnxruntime.InferenceSession(out / "fast.onnx", options)
    found = session.run(list(wanted), {name: tensor.numpy() for name, tensor in inputs.items()})
    for ours, theirs in zip(found, wanted.values(), strict=True):
        assert relative_error(torch.from_numpy(ours), theirs) < 0.15
    assert "dense int8" in (out / "report.html").read_text()


@pytest.mark.parametrize(
    "name", ["encoder", "classifier", "reranker", "tagger", "reader", "embedder"]
)
def test_text_models(text_folders, texts, tmp_path, name):
    has_pairs = name in ("reranker", "reader")
    examples = list(zip(texts, reversed(texts), strict=True)) if has_pairs else texts
    data = tmp_path / "<script>.txt"
    data.write_text("\n".join(map("\t".join, examples) if has_pairs else examples))
    assert hub(text_folders[name], data, tmp_path / "out", "--sparsity=50%", "--onnx", *QUICK) == 0
    assert_folder_serves(tmp_path / "out", examples[:3])
    assert "&lt;script&gt;.txt" in (tmp_path / "out/report.html").read_text()


@pytest.mark.parametrize("library", ["timm", "transformers"])
def test_image_models(pictures, tmp_path, library):
    from PIL import Image

    if library == "timm":
        model = timm.create_model("resnet18", layers=(1, 1, 1, 1), channels=(16,) * 4)
        model.init_weights(zero_init_last=False)
        model.pretrained_cfg["input_size"] = (3, 32, 32)
        timm.models._hub.save_for_hf(model, tmp_path / "in", safe_serialization=True)
    else:
        sizes = {"hidden_size": 32, "intermediate_size": 64, "num_attention_heads": 2}
        config = transformers.ViTConfig(image_size=32, num_hidden_layers=1, num_labels=9, **sizes)
        transformers.ViTForImageClassification(config).save_pretrained(tmp_path / "in")
        transformers.ViTImageProcessor(size=32).save_pretrained(tmp_path / "in")
    data = shutil.copytree(pictures, tmp_path / "pictures")
    (data / "broken.jpg").write_bytes(b"")
    shutil.copy(data / "0.png", data / "copy.png")
    with pytest.warns(UserWarning, match="broken.jpg"):
        assert hub(tmp_path / "in", data, tmp_path / "out", "--sparsity=0.5", "--onnx", *QUICK) == 0
    assert_folder_serves(tmp_path / "out", [Image.open(pictures / f"{i}.png") for i in range(3)])
    assert "40 different examples" in (tmp_path / "out/report.html").read_text()


def test_a_budget_that_nothing_meets_leaves_the_model_dense(text_folders, texts, tmp_path, capsys):
    data = tmp_path / "lines.gz"
    data.write_bytes(gzip.compress("\r\n".join(texts).encode("utf-16")))
    assert (
        hub(text_folders["embedder"], data, tmp_path / "out", "--max-drop=0", "--onnx", *QUICK) == 0
    )
    assert "the model is dense" in capsys.readouterr().out
    assert not (tmp_path / "out/fast.onnx").exists()


def test_bad_input_is_refused_before_the_work(text_folders, pictures, tmp_path, capsys):
    transformers.GPT2Config(architectures=["GPT2LMHeadModel"]).save_pretrained(tmp_path / "gpt")
    transformers.BartConfig(architectures=["BartModel"]).save_pretrained(tmp_path / "bart")
    (tmp_path / "latin").write_bytes(b"aa\ncaf\xe9\n")
    (tmp_path / "few").write_text("aa\n" * 100)
    encoder, out = text_folders["encoder"], tmp_path / "out"
    for name, data, target, message in [
        (tmp_path / "gpt", tmp_path / "few", out, "shflbw.torch.compress"),
        (tmp_path / "bart", tmp_path / "few", out, "shflbw.torch.compress"),
        (encoder, tmp_path / "latin", out, "latin:2: this is not UTF-8"),
        (encoder, tmp_path / "few", out, "only 1 different"),
        (encoder, pictures, out, "this model reads text"),
        (text_folders["reader"], tmp_path / "few", out, "few:1: this model takes two texts"),
        (encoder, tmp_path / "absent", out, "no such file"),
        (encoder, tmp_path / "few", encoder, "not an empty folder"),
    ]:
        assert hub(name, data, target) == 2
        assert message in capsys.readouterr().err
    assert not out.exists()


@pytest.mark.parametrize("fault", [Exception("no such operator"), KeyboardInterrupt()])
def test_a_failed_onnx_step_loses_nothing_else(
    text_folders, texts, tmp_path, monkeypatch, capsys, fault
):
    def fail(*arguments):
        raise fault

    monkeypatch.setattr("shflbw.hub._run.write_onnx", fail)
    data, out = tmp_path / "lines", tmp_path / "out"
    data.write_text("\n".join(texts))
    assert hub(text_folders["embedder"], data, out, "--sparsity=50%", "--onnx", *QUICK) == 2
    assert "but no ONNX file" in capsys.readouterr().err and (out / "report.html").exists()
    assert accelerate(load_released(str(out)).model).sparsity > 0.3
