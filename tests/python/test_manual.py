import re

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
