import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnx
import onnx_models as models
import pytest
import torch
from onnx import numpy_helper
from onnx_models import error, export, operators, pictures, run, sentences, session_of
from onnxruntime import quantization
from torch import nn

import shflbw.onnx
from shflbw._groups import find_groups

TOLERANCES = {"f32": 1e-5, "int8": 0.05}


def check(model, source, batches, weights, tuning=None):
    """With the library and without, against PyTorch. Returns the report and the operators."""
    before = source.read_bytes()
    target = source.with_name(f"{weights}.onnx")
    report = shflbw.onnx.accelerate(source, target, weights, tuning)
    assert source.read_bytes() == before
    sessions = (
        session_of(target),
        session_of(target, threads=2),
        session_of(target, with_library=False),
    )
    for batch in batches:
        with torch.no_grad():
            expected = model(*batch.values())
        alone, threaded, dense = (run(session, batch) for session in sessions)
        assert error(alone, expected) < TOLERANCES[weights]
        assert error(dense, expected) < TOLERANCES[weights]
        assert np.array_equal(alone, threaded)
        # Only the library rounds activations, so this shows that it is what ran.
        assert weights == "f32" or error(alone, dense) > 1e-4
    return report, operators(target)


def check_encoder(model, source):
    for weights in TOLERANCES:
        report, ops = check(
            model, source, [sentences(1, 1), sentences(1, 7), sentences(5, 40)], weights
        )
        assert ops.count("MaskedSelfAttention") == ops.count("SparseLinearGelu") == 2
        assert ops.count("SparseLinearAddNorm") == 4
        assert not {"MatMul", "Softmax", "Erf"} & set(ops)
        cut = [layer for layer in report if layer.action == f"sparse {weights}"]
        assert sum(np.prod(layer.shape) for layer in cut) == 2 * (4 * 64 + 2 * 96) * 64
        assert all(layer.sparsity == pytest.approx(0.6, abs=0.02) for layer in cut)
        assert [layer.action for layer in report if layer.shape == (2, 64)] == [f"dense {weights}"]


@pytest.mark.parametrize(
    ("family", "attention", "options"),
    [
        ("bert", "eager", {"opset_version": 14}),
        ("bert", "sdpa", {"opset_version": 17}),
        ("distilbert", "sdpa", {"dynamo": True, "external_data": True}),
        ("bert", "eager", {"dynamo": True, "opset_version": 18}),
    ],
)
def test_encoders_from_both_exporters_are_fused_whole(tmp_path, family, attention, options):
    model = models.pruned(models.Encoder(family, attention))
    check_encoder(model, export(model, sentences(2, 9), tmp_path / "cut.onnx", **options))


@pytest.mark.parametrize("family", ["bert", "distilbert"])
def test_a_file_from_the_transformer_optimiser(tmp_path, family):
    from onnxruntime.transformers import optimizer

    model = models.pruned(models.Encoder(family, "eager"))
    plain = export(model, sentences(2, 9), tmp_path / "plain.onnx", opset_version=17)
    optimizer.optimize_model(str(plain), "bert", 4, 64).save_model_to_file(
        str(tmp_path / "fused.onnx")
    )
    assert {"Attention", "SkipLayerNormalization", "BiasGelu"} <= set(
        operators(tmp_path / "fused.onnx")
    )
    check_encoder(model, tmp_path / "fused.onnx")
    quantization.quantize_dynamic(plain, tmp_path / "theirs.onnx")
    assert (tmp_path / "int8.onnx").stat().st_size < (tmp_path / "theirs.onnx").stat().st_size


@pytest.mark.parametrize("dynamo", [False, True])
def test_pre_norm_blocks_with_one_projection(tmp_path, dynamo):
    model = models.pruned(models.Vision())
    source = export(model, pictures(2), tmp_path / "cut.onnx", dynamo)
    for weights in TOLERANCES:
        _, ops = check(model, source, [pictures(1), pictures(3)], weights)
        assert ops.count("SelfAttention") == ops.count("SparseLinearSwish") == 2
        assert (ops.count("TokenNorm"), ops.count("LayerNormalization")) == (3, 1)


@pytest.mark.parametrize("options", [{"dynamo": True}, {"do_constant_folding": False}])
def test_convolutions_hand_on_bytes_by_the_ranges_of_batches(tmp_path, options):
    model = models.pruned(models.resnet())
    source = export(model, pictures(2), tmp_path / "cut.onnx", **options)
    batches = [pictures(1), pictures(5)]
    report, ops = check(model, source, batches, "int8", [pictures(16) for _ in range(4)])
    assert sum("hands on bytes" in layer.reason for layer in report) == 5
    assert (ops.count("ByteMaxPool"), ops.count("SparseConvAddRelu")) == (1, 2)
    assert not {"Conv", "Relu", "Add", "BatchNormalization"} & set(ops)
    report, ops = check(model, source, batches, "int8")
    assert "MaxPool" in ops and "Without batches" in str(report)
    check(model, source, batches, "f32")


def test_uneven_channels_are_balanced_and_a_hopeless_layer_stays_in_f32(tmp_path):
    model = models.pruned(
        nn.Sequential(
            nn.LayerNorm(64),
            nn.Linear(64, 64),
            nn.ReLU(),
            nn.Linear(64, 64),
            nn.Linear(64, 32),
            nn.Linear(32, 8),
        )
    )
    with torch.no_grad():
        model[0].weight[[5, 41]] *= 300
        model[1].weight[:, [5, 41]] /= 300
        # Every input of the next layer is far from zero, and its weights cancel that.
        model[3].bias += 300
        kept = model[4].weight != 0
        model[4].weight -= (
            kept * model[4].weight.sum(1, keepdim=True) / kept.sum(1, keepdim=True).clamp(min=1)
        )
    batch = {"x": torch.randn(4, 50, 64)}
    source = export(model, batch, tmp_path / "cut.onnx")
    report, _ = check(model, source, [batch], "int8", [batch["x"].numpy()])
    assert [layer.name for layer in report if "stays in f32" in layer.reason] == ["4.weight"]


class Odd(nn.Module):
    """Nothing here may be fused as it first seems."""

    def __init__(self):
        super().__init__()
        self.first, self.second, self.third = (nn.Conv2d(16, 16, 1) for _ in range(3))
        self.grouped = nn.Conv2d(16, 16, 3, padding=1, groups=4)
        self.along_width = nn.Linear(16, 16)

    def forward(self, images):
        x = nn.functional.gelu(self.first(images), approximate="tanh")
        x = self.along_width(self.second(self.grouped(x)).clamp(0, 0.1))
        y = self.third(x) + images.mean(0, keepdim=True)
        return y.relu() + y


def test_what_no_kernel_takes_is_left_and_named(tmp_path):
    model = models.pruned(Odd())
    one, three = ({"images": torch.randn(count, 16, 16, 16)} for count in (1, 3))
    source = export(model, three, tmp_path / "cut.onnx")
    for weights in TOLERANCES:
        report, _ = check(model, source, [one, three], weights, [one])
        assert [(layer.name, layer.reason) for layer in report.left] == [
            ("grouped.weight", "no kernel takes a grouped convolution")
        ]


@pytest.fixture
def cut(tmp_path):
    model = models.pruned(models.Encoder("bert", "eager"))
    return export(model, sentences(2, 9), tmp_path / "cut.onnx", opset_version=17)


@pytest.fixture
def fast(cut):
    shflbw.onnx.accelerate(cut, cut.with_name("fast.onnx"))
    return cut.with_name("fast.onnx")


def test_bad_input_gets_a_clear_error_and_no_file(tmp_path, cut, fast):
    def refusal(source, target="out.onnx", **options):
        with pytest.raises(shflbw.InputError) as caught:
            shflbw.onnx.accelerate(tmp_path / source, tmp_path / target, **options)
        assert not (tmp_path / "out.onnx").exists()
        return str(caught.value)

    export(models.Encoder("bert", "eager").eval(), sentences(2, 9), tmp_path / "dense.onnx")
    assert "nothing to accelerate" in refusal("dense.onnx")
    quantization.quantize_dynamic(cut, tmp_path / "quantised.onnx")
    assert "quantised already" in refusal("quantised.onnx")
    assert "accelerated already" in refusal(fast)
    for content in (b"", cut.read_bytes()[:-1000], b"version https://git-lfs.github.com/spec/v1\n"):
        (tmp_path / "damaged.onnx").write_bytes(content)
        assert "damaged.onnx is no ONNX model" in refusal("damaged.onnx")
    assert "no such file" in refusal("missing.onnx")
    assert "would replace the input" in refusal(cut, cut)
    assert "cannot be written" in refusal(cut, tmp_path)
    assert "'f32' or 'int8'" in refusal(cut, weights="f16")
    assert "array for each of ['input_ids', 'attention_mask']" in refusal(cut, batches=[{"ids": 1}])
    assert "no batches" in refusal(cut, batches=[])
    assert "batch 1" in refusal(cut, batches=[sentences(2, 5), sentences(2, 500)])

    onnx.save(
        onnx.load(cut), tmp_path / "split.onnx", save_as_external_data=True, location="split.data"
    )
    assert "would replace the input" in refusal("split.onnx", "split.data")
    (tmp_path / "split.data").write_bytes((tmp_path / "split.data").read_bytes()[:-100])
    assert "damaged" in refusal("split.onnx")


def set_attribute(node, name, value):
    attribute = next(attribute for attribute in node.attribute if attribute.name == name)
    attribute.CopyFrom(onnx.helper.make_attribute(name, value))


@pytest.mark.parametrize(
    ("part", "change", "message"),
    [
        ("places", lambda values: values[::-1], "places must ascend"),
        ("places", lambda values: values + 10**6, "places must ascend"),
        ("positions", lambda values: values * 0, "group"),
        ("positions", lambda values: values - 1, "cannot have the position"),
        ("values", lambda values: values[:-1], "do not fit"),
        ("values", lambda values: np.full_like(values, 100), "more than 128"),
        ("scales", lambda values: values * np.nan, "not finite"),
        ("bias", lambda values: values[:-1], "bias"),
        ("balance", lambda values: values * 0, "balance"),
        ("version", 2, "its version is 2"),
        ("grid", [1, 2], "grid"),
        ("packed", [1, 0, 1], "not what one of shflbw's operators wrote"),
    ],
)
def test_the_operators_refuse_a_damaged_file(fast, part, change, message):
    model = onnx.load(fast)
    node = next(node for node in model.graph.node if node.op_type == "SparseLinear")
    if callable(change):
        tensor = next(
            t
            for t in model.graph.initializer
            if t.name in node.input and t.name.endswith(f".{part}")
        )
        tensor.CopyFrom(numpy_helper.from_array(change(numpy_helper.to_array(tensor)), tensor.name))
    else:
        set_attribute(node, part, change)
    with pytest.raises(Exception, match=message):
        run(session_of(model.SerializeToString()), sentences(2, 9))


def test_threads_run_one_session_at_once(fast):
    session = session_of(fast, threads=2)
    batches = [sentences(1 + index % 4, 5 + 3 * index) for index in range(20)] * 5
    expected = [run(session, batch) for batch in batches]
    with ThreadPoolExecutor(4) as pool:
        assert all(
            map(np.array_equal, pool.map(lambda batch: run(session, batch), batches), expected)
        )
    assert run(session, sentences(0, 5)).shape == (0, 5, 2)


def test_it_needs_no_pytorch(cut):
    script = (
        "import sys, shflbw.onnx; shflbw.onnx.accelerate(*sys.argv[1:]); "
        "assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, cut, cut.with_name("fast.onnx")], check=True)


@pytest.mark.parametrize("vector", [4, 5, 32, 64])
@pytest.mark.parametrize("chance", [0, 0.0005, 0.03])
def test_groups_are_found_though_kept_weights_are_zero(vector, chance):
    random = np.random.default_rng(vector)
    rows = 7 * vector - 1
    keep = np.repeat(random.random((7, 600)) < 0.3, vector, axis=0)[:rows]
    matrix = random.permutation(keep * (random.random(keep.shape) >= chance))
    groups = find_groups(matrix)
    assert sorted(groups.row_order[groups.row_order >= 0]) == list(range(rows))
    assert np.count_nonzero(groups.gather(matrix)) == np.count_nonzero(matrix)
    assert groups.row_order.shape == (7, vector)
    assert groups.sparsity == pytest.approx(1 - keep.mean(), abs=0.002)


def test_scattered_zeros_are_one_dense_group():
    groups = find_groups(np.random.default_rng(0).random((300, 200)) < 0.3)
    assert groups.sparsity < 0.06
    assert find_groups(np.zeros((9, 5))).sparsity == 1


def test_stored_files_keep_running(fixtures):
    script = fixtures.parent / "serving" / "run_stored.py"
    subprocess.run([sys.executable, script, shflbw.onnx.library()], check=True)
