"""Pruned and accelerated layers under PyTorch's own tools."""

import copy

import pytest
import torch
from conftest import kernel_calls, relative_error
from torch import nn
from torch.testing import assert_close

import shflbw
from shflbw.torch import accelerate, decelerate, prune, save


@pytest.mark.parametrize("is_late", [False, True])
@pytest.mark.parametrize(
    "setting", [{"padding": 2}, {"padding": (0, 1)}, {"stride": 2}, {"dilation": 2}]
)
def test_a_convolution_that_is_changed_after_construction(setting, is_late):
    model, images = nn.Conv2d(8, 16, 3), torch.randn(2, 8, 9, 9)
    vars(model).update({} if is_late else setting)
    prune(model, [images], vector=8, include="weight")
    fast = copy.deepcopy(model)
    accelerate(fast)
    for layer in (model, fast):
        vars(layer).update(setting)
    assert_close(fast(images), model(images))


def test_an_accelerated_model_exports_to_onnx(pruned, accelerated, tmp_path):
    import onnxruntime

    inputs = torch.randn(4, 24)
    exporters = [{}] if torch.__version__ < "2.5" else [{"dynamo": False}, {"dynamo": True}]
    for exporter in exporters:
        with torch.no_grad():
            file = tmp_path / "model.onnx"
            torch.onnx.export(
                accelerated.eval(), (inputs + 1,), file, input_names=["x"], **exporter
            )
        (output,) = onnxruntime.InferenceSession(file).run(None, {"x": inputs.numpy()})
        assert_close(torch.from_numpy(output), pruned(inputs))


@pytest.mark.parametrize("family", ["BERT", "attention"])
def test_parents_of_accelerated_layers_compile_and_export(bert, family, tmp_path):
    import onnxruntime

    model, inputs = bert, torch.randint(100, (2, 7))
    if family == "attention":
        model, inputs = nn.TransformerEncoderLayer(16, 2, 32).eval(), torch.randn(5, 2, 16)
        if torch.__version__ < "2.6":
            model = nn.Sequential(model)  # It cannot export such a layer by itself.
    prune(model, vector=8)
    with torch.no_grad():
        wanted = model(inputs)[0]
        accelerate(model)
        assert_close(torch.compile(model, backend="eager", fullgraph=True)(inputs)[0], wanted)
        assert_close(torch.export.export(model, (inputs,)).module()(inputs)[0], wanted)
        torch.onnx.export(model, (inputs,), tmp_path / "model.onnx", input_names=["x"])
    found = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(None, {"x": inputs.numpy()})[
        0
    ]
    assert_close(torch.from_numpy(found if family == "BERT" else found[0]), wanted)


def test_a_change_in_inference_mode_reaches_the_kernel(pruned):
    inputs = torch.randn(4, 24)
    with torch.inference_mode():
        fast = copy.deepcopy(pruned)
        accelerate(fast)
        fast(inputs)
        for model in (fast, pruned):
            model[0].weight[5:] *= 2
        assert_close(fast(inputs), pruned(inputs))


def test_no_gradient_goes_missing_in_silence(accelerated):
    inputs = torch.randn(4, 24)
    exported = torch.export.export(accelerated, (inputs,)).module()
    with pytest.raises(RuntimeError, match="no gradients"):
        exported(inputs).sum().backward()
    with torch.no_grad(), pytest.raises(RuntimeError, match="no gradients"):
        torch.func.jvp(accelerated, (inputs,), (inputs,))


def test_a_feature_extractor_uses_the_kernels():
    from torchvision.models.feature_extraction import create_feature_extractor

    model = nn.Sequential(
        nn.Conv2d(3, 16, 3), nn.Conv2d(16, 16, 3), nn.Linear(4, 16), nn.Linear(16, 2)
    )
    prune(model, vector=8)
    images = torch.randn(2, 3, 8, 8)
    wanted = model[:3](images)
    accelerate(model)
    features, calls = kernel_calls(create_feature_extractor(model, ["2"]), images)
    assert calls == 2
    assert_close(features["2"], wanted)


def test_autocast_gives_its_type(pruned, accelerated):
    inputs = torch.randn(50, 24)
    with torch.no_grad(), torch.autocast("cpu"):
        ours, wanted = accelerated[0](inputs), pruned[0](inputs)
    assert ours.dtype == wanted.dtype == torch.bfloat16 and relative_error(ours, wanted) < 0.02


def test_swapped_parameters_keep_their_masks_and_kernels(pruned, accelerated):
    torch.__future__.set_swap_module_params_on_conversion(True)
    try:
        for model in (pruned, accelerated):
            model.double().float()
    finally:
        torch.__future__.set_swap_module_params_on_conversion(False)
    inputs = torch.randn(8, 24)
    pruned(inputs).sum().backward()
    weight = pruned[0].weight
    assert weight.grad.any() and not weight.grad[weight == 0].any()
    assert_close(accelerated(inputs), pruned(inputs))


@pytest.mark.parametrize("shape", [(24,), (1, 24), (2, 0, 24), (3, 70, 24)])
def test_inference_without_the_dispatcher_gives_the_same(accelerated, shape):
    inputs = torch.randn(shape).flip(-1).transpose(0, -1).contiguous().transpose(0, -1)
    with torch.no_grad():
        assert torch.equal(accelerated(inputs), kernel_calls(accelerated, inputs)[0])
        with pytest.raises(RuntimeError, match="24 along axis"):
            accelerated(inputs[..., 1:])


def test_a_large_dense_layer_is_rounded_but_can_still_train():
    model = nn.Sequential(nn.Linear(64, 64), nn.Linear(64, 4096))
    inputs = torch.randn(32, 64)
    prune(model, [inputs], 0.5)
    wanted = model[1](inputs)
    assert accelerate(model, "int8", keep_f32="1")[1].action == "left"
    assert accelerate(model, "int8")[1].action.startswith("dense")
    with torch.no_grad():
        assert 1e-4 < relative_error(model[1](inputs), wanted) < 0.03
    model[0].requires_grad_(False)
    model(inputs).sum().backward()
    assert model[1].weight.grad.all()
    assert accelerate(model)[1].action == "left" and type(model[1]) is nn.Linear


def test_the_form_for_serving_has_no_dense_weight(bert, sentences, tmp_path):
    prune(bert, sentences, 0.75, 8)
    accelerate(bert, "int8")
    with torch.no_grad():
        wanted = bert(**sentences[0]).logits
    before = sum(weight.nbytes for weight in bert.parameters())
    report = accelerate(bert, "int8", keep_dense=False)
    released = sum(4 * layer.shape[0] * (layer.shape[1] + 1) for layer in report if layer.sparsity)
    assert sum(weight.nbytes for weight in bert.parameters()) == before - released
    assert torch.equal(bert.to("cpu").eval()(**sentences[0]).logits, wanted)
    weight = bert.bert.encoder.layer[0].output.dense.weight
    assert weight.shape == (32, 64) and weight.dtype == torch.float32
    for use in (weight.sum, bert.state_dict, lambda: copy.deepcopy(bert)):
        with pytest.raises(RuntimeError, match="keep_dense=False"):
            use()
    for use in (decelerate, accelerate, prune, lambda model: save(model, tmp_path / "file")):
        with pytest.raises(shflbw.InputError, match="keep_dense=False"):
            use(bert)
