import copy
import ctypes
import gc
import io
import mmap
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from conftest import relative_error
from torch import nn

import shflbw
from shflbw.torch import accelerate, decelerate, prune


def assert_close(ours, wanted):
    torch.testing.assert_close(ours, wanted, atol=1e-4, rtol=0)


def with_kernels(model, weights="f32", **options):
    """Prunes the model, and returns an accelerated copy and its report."""
    prune(model, **{"vector": 8, **options})
    fast = copy.deepcopy(model)
    return fast, accelerate(fast, weights)


@pytest.mark.parametrize("shape", [(), (1,), (100,), (3, 7), (2, 3, 50), (0,), (4, 0)])
def test_any_leading_dimensions(pruned, accelerated, shape):
    inputs = torch.randn(*shape, 24)
    assert_close(accelerated(inputs), pruned(inputs))


def test_any_strides(pruned, accelerated):
    for inputs in (
        torch.randn(24, 70).T,
        torch.randn(70, 48)[::2, 1::2],
        torch.randn(24).expand(60, 24),
        torch.randn(1 + 70 * 24)[1:].view(70, 24),
    ):
        before = inputs.clone()
        assert_close(accelerated(inputs), pruned(inputs))
        assert torch.equal(inputs, before)


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.filterwarnings("ignore:Using padding='same'")
def test_random_convolutions(seed):
    choose = random.Random(seed).choice
    stride = choose([1, 1, 2, 3])
    layer = nn.Conv2d(
        choose([1, 5, 32]),
        choose([3, 16, 70]),
        choose([1, 1, 2, 3, (1, 5)]),
        stride,
        choose([0, 1, (2, 0), "valid", "same" if stride == 1 else 2]),
        bias=choose([True, False]),
        padding_mode=choose(["zeros", "zeros", "reflect", "circular"]),
    ).to(memory_format=choose([torch.contiguous_format, torch.channels_last]))
    fast, _ = with_kernels(layer, sparsity=0.5, vector=choose([1, 8, 32]))
    in_int8 = copy.deepcopy(fast)
    assert "int8" in accelerate(in_int8, "int8")[0].action
    images = torch.randn(choose([1, 3]), layer.in_channels, choose([5, 14]), choose([7, 30]))
    for inputs in (images, images.to(memory_format=torch.channels_last), images[0], images[:0]):
        ours, wanted = fast(inputs), layer(inputs)
        assert_close(ours, wanted)
        if inputs.numel():
            assert ours.is_contiguous() or not wanted.is_contiguous()
            assert relative_error(in_int8(inputs), wanted) < 0.03


def at_end_of_memory(values):
    """A copy, after which any access ends the process."""
    size = -(-values.nbytes // mmap.PAGESIZE) * mmap.PAGESIZE
    memory = mmap.mmap(-1, size + mmap.PAGESIZE)
    guard = ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(memory)) + size)
    assert ctypes.CDLL(None).mprotect(guard, mmap.PAGESIZE, 0) == 0
    flat = torch.frombuffer(
        memory, dtype=values.dtype, count=values.numel(), offset=size - values.nbytes
    )
    return flat.view(values.shape).copy_(values)


@pytest.mark.parametrize("weights", ["f32", "int8"])
@pytest.mark.parametrize("width", [3, 21, 70])
def test_kernels_read_nothing_past_the_input(weights, width):
    linear, _ = with_kernels(nn.Linear(width, 20), weights)
    for tokens in (1, 5, 13, 29, 49, 100):
        inputs = torch.randn(tokens, width)
        assert torch.equal(linear(at_end_of_memory(inputs)), linear(inputs))
    for size in (1, 3):
        convolution, _ = with_kernels(nn.Conv2d(width, 20, size), weights)
        images = torch.randn(1, width, 7, 7)
        wanted = convolution(images)
        assert_close(convolution(at_end_of_memory(images)), wanted)
        pixels = at_end_of_memory(images.permute(0, 2, 3, 1))
        assert_close(convolution(pixels.permute(0, 3, 1, 2)), wanted)


def test_a_transformer_equals_its_masked_self(bert, sentences):
    fast, report = with_kernels(bert, batches=sentences)
    assert sum(layer.action.startswith("sparse") for layer in report) == 13
    assert_close(fast(**sentences[0]).logits, bert(**sentences[0]).logits)


def test_int8_is_close_and_keep_f32_is_exact(pruned, accelerated):
    inputs = torch.randn(50, 24)
    report = accelerate(accelerated, "int8", keep_f32="2")
    assert ["int8" in layer.action for layer in report] == [True, False, False]
    assert 1e-4 < relative_error(accelerated[0](inputs), pruned[0](inputs)) < 0.02
    hidden = torch.randn(50, 64)
    assert_close(accelerated[2](hidden), pruned[2](hidden))


@pytest.mark.parametrize("has_batches", [True, False])
def test_a_few_large_channels_are_balanced_also_after_loading(tmp_path, has_batches):
    model = nn.Sequential(nn.LayerNorm(64), nn.Linear(64, 128), nn.GELU(), nn.Linear(128, 16))
    loaded = copy.deepcopy(model)
    inputs = torch.randn(256, 64)
    if not has_batches:
        prune(model, sparsity=0.5)
    with torch.no_grad():
        model[0].weight[[5, 41]] *= 100
        model[1].weight[:, [5, 41]] /= 100
    if has_batches:
        prune(model, [torch.randn(256, 64) for _ in range(4)], sparsity=0.5)
    exact = model[:2](inputs)
    shflbw.torch.save(model, tmp_path / "cut.safetensors")
    shflbw.torch.load(loaded, tmp_path / "cut.safetensors")
    for fast in (model, loaded):
        assert "int8" in accelerate(fast, "int8")[0].action
        assert 1e-4 < relative_error(fast[:2](inputs), exact) < 0.03
    assert torch.equal(model(inputs), loaded(inputs))


def test_the_memory_of_a_large_call_goes_with_the_model():
    def resident_bytes():
        return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE

    model = nn.Sequential(nn.Linear(32, 512)).requires_grad_(False)
    prune(model, sparsity=0.75)
    accelerate(model)
    before = resident_bytes()
    output_bytes = model(torch.ones(200_000, 32)).nbytes
    del model
    gc.collect()
    assert resident_bytes() - before < output_bytes / 4


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_models_keep_their_type(pruned, accelerated, dtype):
    inputs = torch.randn(50, 24).to(dtype)
    output = accelerated.to(dtype)(inputs)
    assert output.dtype == dtype
    assert relative_error(output, pruned.to(dtype)(inputs)) < 0.02


class Doubling(nn.Linear):
    def forward(self, x):
        return 2 * super().forward(x)


class Awkward(nn.Module):
    def __init__(self):
        super().__init__()
        self.grouped = nn.Conv2d(8, 8, 1, groups=2)
        self.dilated = nn.Conv2d(8, 8, 2, dilation=2)
        self.uneven = nn.Conv2d(8, 8, 1, stride=(1, 2))
        self.attention = nn.MultiheadAttention(8, 2)
        self.read = nn.Linear(8, 8)
        self.own = Doubling(8, 8)
        self.inspected = nn.Linear(8, 8)

    def forward(self, x):
        x = self.uneven(self.dilated(self.grouped(x))).flatten(2).mT
        x = nn.functional.linear(self.attention(x, x, x)[0], self.read.weight, self.read.bias)
        return self.inspected(self.own(x).to(self.inspected.weight.dtype))


def test_what_cannot_be_sped_up_stays_right_and_is_listed():
    model = Awkward()
    names = ["grouped", "dilated", "uneven", "own", "attention.out_proj", "read", "inspected"]
    fast, report = with_kernels(model, vector=2, include=names)
    reasons = {layer.name: layer.reason for layer in report.left if layer.sparsity}
    words = ["grouped", "dilated", "strides", "own"]
    assert len(reasons) == len(words)
    for name, word in zip(names, words, strict=False):
        assert word in reasons[f"{name}.weight"]
    images = torch.randn(2, 8, 6, 6)
    assert_close(fast(images), model(images))


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested")
def test_pytorchs_own_encoder_uses_the_kernels():
    if torch.__version__ < "2.4":
        torch.backends.mha.set_fastpath_enabled(False)
    block = nn.TransformerEncoderLayer(16, 2, 64, batch_first=True)
    model = nn.TransformerEncoder(block, 2).eval()
    inputs = torch.randn(3, 9, 16)
    padding = torch.arange(9) >= torch.tensor([[9], [4], [6]])
    fast, _ = with_kernels(model, batches=[(inputs, None, padding)])
    with torch.no_grad():
        assert_close(fast(inputs, None, padding), model(inputs, None, padding))
        accelerate(fast, "int8")
        assert 1e-4 < relative_error(fast(inputs), model(inputs)) < 0.03


def test_new_values_reach_the_kernel(pruned, accelerated):
    inputs = torch.randn(5, 24)
    with torch.no_grad():
        pruned[0].weight *= 2
        pruned[2].bias += 1
    accelerated.load_state_dict(pruned.state_dict())
    assert_close(accelerated(inputs), pruned(inputs))


def test_loading_reaches_a_kernel_of_inference_tensors(pruned):
    inputs = torch.randn(5, 24)
    with torch.inference_mode():
        model = copy.deepcopy(pruned)
        accelerate(model)
        model.load_state_dict({name: 2 * value for name, value in pruned.state_dict().items()})
        fast = model(inputs)
        decelerate(model)
        assert_close(fast, model(inputs))


@pytest.mark.skipif(torch.__version__ < "2.4", reason="no optimizer is fused on the CPU")
def test_a_fused_step_reaches_the_kernel(pruned):
    inputs = torch.randn(5, 24)
    pruned(inputs).sum().backward()
    accelerate(pruned)
    torch.optim.AdamW(pruned.parameters(), lr=0.1, fused=True).step()
    fast = pruned(inputs).detach()
    decelerate(pruned)
    assert_close(fast, pruned(inputs))


def test_tokens_viewed_as_images_give_a_contiguous_output():
    model = nn.Sequential(nn.Conv2d(32, 32, 1))
    fast, _ = with_kernels(model)
    images = torch.randn(49, 2, 32).permute(1, 2, 0).view(2, 32, 7, 7)
    assert_close(fast(images).view(2, -1), model(images).view(2, -1))


def test_copies_and_pickles_stand_alone(pruned):
    model = copy.deepcopy(pruned)
    accelerate(model)
    file = io.BytesIO()
    torch.save(model, file)
    copies = [copy.deepcopy(model), torch.load(io.BytesIO(file.getvalue()), weights_only=False)]
    del model
    inputs = torch.randn(5, 24)
    for other in copies:
        assert isinstance(other[0], nn.Linear) and "SparseLinear" in repr(other)
        assert_close(other(inputs), pruned(inputs))


@pytest.mark.parametrize("weights", ["f32", "int8"])
def test_threads_may_share_a_model(weights):
    model = nn.Sequential(nn.Conv2d(16, 32, 3), nn.ReLU(), nn.Conv2d(32, 32, 3))
    fast, _ = with_kernels(model, weights, include=["0", "2"])
    inputs = [torch.randn(1 + i % 3, 16, 8 + i % 11, 9 + i % 7) for i in range(200)]
    wanted = [fast(images) for images in inputs]
    with ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, pool.map(fast, inputs), wanted))


ONE_POOL = """
import os, sys
import shflbw
if sys.argv[1] == "ours first":
    shflbw.Translator(sys.argv[2], threads=1)
import shflbw.torch, torch
layer = torch.nn.Linear(512, 512).requires_grad_(False)
inputs = torch.randn(512, 512)
torch.set_num_threads(1)
shflbw.torch.prune(layer)
shflbw.torch.accelerate(layer)
def started(work):
    before = set(os.listdir("/proc/self/task"))
    work(inputs)
    return len(set(os.listdir("/proc/self/task")) - before)
alone = started(layer)
torch.set_num_threads(3)
print(alone, started(layer), started(torch.exp), torch.get_num_threads())
"""


@pytest.mark.parametrize("order", ["ours first", "PyTorch first"])
def test_the_kernels_use_pytorchs_threads(order, fixtures):
    command = [sys.executable, "-c", ONE_POOL, order, fixtures / "version1/marian.safetensors"]
    assert subprocess.check_output(command, text=True).split() == ["0", "2", "0", "3"]


@pytest.mark.parametrize("with_gradients", [False, True])
def test_it_compiles_as_one_graph(with_gradients):
    model = nn.Sequential(
        nn.Conv2d(3, 16, 3), nn.Conv2d(16, 32, 3, padding=1), nn.ReLU(inplace=True),
        nn.Flatten(2), nn.Linear(36, 16), nn.GELU(), nn.Linear(16, 4),
    ).eval()  # fmt: skip
    fast, _ = with_kernels(model)
    compiled = torch.compile(fast, fullgraph=True, dynamic=True)
    with torch.set_grad_enabled(with_gradients):
        for count in (2, 5):
            images = torch.randn(count, 3, 8, 8)
            output = compiled(images)
            assert_close(output, model(images))
            model[4].weight.detach().mul_(2)
            fast.load_state_dict(model.state_dict())
    if with_gradients:
        with pytest.raises(RuntimeError, match="decelerate"):
            compiled(images).sum().backward()


def test_an_export_holds_the_product_and_not_its_result(pruned, accelerated):
    with torch.no_grad():
        exported = torch.export.export(accelerated, (torch.randn(7, 24),)).module()
        inputs = torch.randn(7, 24)
        assert_close(exported(inputs), pruned(inputs))


def test_gradients_and_other_devices_are_refused(accelerated):
    inputs = torch.randn(2, 24)
    with pytest.raises(RuntimeError, match=r"no gradients.*decelerate"):
        accelerated(inputs).sum().backward()
    with pytest.raises(RuntimeError, match=r"only on the CPU.*decelerate"):
        accelerated.to("meta")
    with pytest.raises(RuntimeError, match="only on the CPU"):
        accelerated(inputs.to("meta"))
    with pytest.raises(shflbw.InputError, match="decelerate"):
        prune(accelerated)
    decelerate(accelerated)
    accelerated(inputs).sum().backward()
    weight = accelerated[0].weight
    assert weight.grad.any() and not weight.grad[weight == 0].any()


def test_a_head_trains_on_a_frozen_accelerated_body(accelerated):
    accelerated[:4].requires_grad_(False)
    accelerated(torch.randn(2, 24)).sum().backward()
    assert accelerated[4].weight.grad.any()


def test_bad_input(accelerated):
    with pytest.raises(RuntimeError, match=r"24 along axis -1, not torch.float32 \[2, 25\]"):
        accelerated(torch.randn(2, 25))
    with pytest.raises(RuntimeError, match="int64"):
        accelerated(torch.ones(2, 24, dtype=torch.int64))
    with pytest.raises(shflbw.InputError, match="'f32' or 'int8'"):
        accelerate(accelerated, "int4")
    with pytest.raises(shflbw.InputError, match="'stem' matches no"):
        accelerate(accelerated, "int8", keep_f32="stem")
    with pytest.raises(shflbw.InputError, match="no layer is pruned"):
        accelerate(nn.Linear(4, 4))
    assert accelerated(torch.full((2, 24), torch.nan)).isnan().all()
