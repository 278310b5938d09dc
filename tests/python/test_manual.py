import re
import subprocess
from pathlib import Path

import pytest
import torch


def test_the_example_of_the_readme(fixtures, tmp_path, monkeypatch):
    import transformers

    readme = (fixtures.parents[1] / "README.md").read_text()
    example = re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1]
    name = re.search(r'name = "(.*)"', example)[1]
    try:
        dense = transformers.AutoModel.from_pretrained(name)
    except OSError as error:
        pytest.skip(f"{name} cannot be downloaded: {error}")
    monkeypatch.chdir(tmp_path)
    lines = [line for line in readme.splitlines() if len(line) > 40]
    (tmp_path / "sentences.txt").write_text("\n".join(lines[:64]))
    variables = {}
    exec(example, variables)

    batch = variables["batches"][0]
    real = batch["attention_mask"] == 1
    with torch.no_grad():
        wanted, fast = (model(**batch)[0][real] for model in (dense, variables["model"]))
        variables["shflbw"].torch.load(dense, "sparse.safetensors")
        masked = dense(**batch)[0][real]
    layers = [part for part in variables["model"].encoder.modules() if hasattr(part, "in_features")]
    for layer in layers:
        assert (type(layer).__name__ == "SparseLinear") == (
            (layer.weight == 0).float().mean() > 0.1
        )
    torch.testing.assert_close(fast, masked, atol=1e-4, rtol=0)
    assert torch.cosine_similarity(fast, wanted).mean() > 0.9


def test_the_examples_of_serving(fixtures, tmp_path, monkeypatch):
    import onnxruntime
    import transformers

    root = fixtures.parents[1]
    page = (root / "docs" / "onnx.md").read_text()
    making, serving = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    name = re.search(r'name = "(.*)"', making)[1]
    try:
        transformers.AutoModel.from_pretrained(name)
    except OSError as error:
        pytest.skip(f"{name} cannot be downloaded: {error}")
    monkeypatch.chdir(tmp_path)
    lines = [line for line in page.splitlines() if len(line) > 40]
    (tmp_path / "sentences.txt").write_text("\n".join(lines[:64]))
    variables = {}
    exec(making.replace("steps=500", "steps=2"), variables)
    exec(serving, variables)
    ids = torch.tensor([[101, 7592, 2088, 102]])
    with torch.no_grad():
        wanted = variables["model"](ids)[0]
    served = torch.from_numpy(variables["tokens"])
    assert torch.cosine_similarity(served, wanted, dim=-1).min() > 0.99

    (tmp_path / "serve.cpp").write_text(re.search(r"```cpp\n(.*?)```", page, re.DOTALL)[1])
    # The runtime's wheel has its library, and our build has its headers.
    (runtime,) = Path(onnxruntime.__file__).parent.glob("capi/libonnxruntime.so.*")
    (tmp_path / "libonnxruntime.so.1").symlink_to(runtime)
    headers = [*root.glob("build*/onnx/onnxruntime"), "/usr/include/onnxruntime"]
    flags = [*(f"-I{folder}" for folder in headers), runtime, f"-Wl,-rpath,{tmp_path}"]
    subprocess.run(["c++", "-std=c++17", "serve.cpp", "-o", "serve", *flags], check=True)
    printed = subprocess.check_output(["./serve", variables["shflbw"].onnx.library()])
    assert float(printed) == pytest.approx(served[0, 0, 0].item(), abs=1e-4)
