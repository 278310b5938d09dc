"""Runs what the README and the guides print, at a small size, and follows the manual's links."""

import csv
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import timm
import torch
import transformers

import shflbw.onnx
from shflbw.hub._command import main

ROOT = Path(__file__).resolve().parents[2]
MINILM = "sentence-transformers/all-MiniLM-L6-v2"
SMALLER = {
    r"steps=\d+": "steps=2",
    r"--recover \d+": "--recover 2",
    r"epochs: \d+": "steps: 1",
    r"--onnx\b": "--onnx --steps 2",
    r"shflbw bench \S+": r"\g<0> --seconds 0 --batch-size 1",
    r"\nstages:": r"\nevaluate: {speed: false}\nstages:",
}
# CI runs these itself.
INSTALLING = ("scripts/", "pip install")


def blocks_of(page):
    return re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.fixture
def workplace(tmp_path, monkeypatch, text_folders, texts, pictures):
    """The files that the pages name, with tiny models in folders that have the hub's names."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    shutil.copytree(text_folders["embedder"], MINILM)
    resnet = timm.create_model("resnet18", layers=(1, 1, 1, 1), channels=(64,) * 4, num_classes=10)
    resnet.init_weights(zero_init_last=False)
    resnet.pretrained_cfg["input_size"] = (3, 32, 32)
    timm.models._hub.save_for_hf(resnet, "timm/resnet18.a1_in1k", safe_serialization=True)
    Path("sentences.txt").write_text("\n".join(texts))
    shutil.copytree(pictures, "pictures")
    for number, file in enumerate(sorted(pictures.iterdir())):
        folder = Path("photos", ["train", "val"][number % 2], "ab"[number // 2 % 2])
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copy(file, folder)


def follow(*pages):
    """Returns the variables that their Python has left."""
    variables = {}
    for language, text in (block for page in pages for block in blocks_of(page)):
        for pattern, smaller in SMALLER.items():
            text = re.sub(pattern, smaller, text)
        if language == "python":
            exec(text, variables)
        elif language == "yaml":
            Path(text.split()[1]).write_text(text)
        else:
            assert language == "sh"
            lines = [line for line in text.splitlines() if not line.startswith(INSTALLING)]
            subprocess.run(["bash", "-ec", "\n".join(lines)], check=True)
    return variables


def test_the_readme(workplace):
    follow("README.md")
    assert {"fast.onnx", "report.html", "modules.json"} <= set(os.listdir("fast"))


def test_the_guide_to_pytorch(workplace):
    variables = follow("docs/python.md")
    assert "SparseLinear" in repr(variables["model"][0].auto_model)
    assert Path("faster/report.html").exists()
    assert np.isfinite(variables["embeddings"]).all() and variables["report"].trials


def test_the_guides_to_the_program(workplace):
    variables = follow("docs/program.md", "docs/choosing.md", "docs/troubleshooting.md")
    assert variables["summary"]["sparsity"] == pytest.approx(0.9, abs=0.01)
    assert Path("for-timm/config.json").exists() and Path("runs/mine-sweep/results.md").exists()


def skip_without(name):
    try:
        transformers.AutoModel.from_pretrained(name)
    except OSError as error:
        pytest.skip(f"{name} cannot be downloaded: {error}")


def test_the_guide_to_deploying(tmp_path, monkeypatch):
    skip_without(MINILM)
    monkeypatch.chdir(tmp_path)
    lines = [line for line in (ROOT / "docs/config.md").read_text().splitlines() if len(line) > 40]
    Path("sentences.txt").write_text("\n".join(lines[:64]))
    variables = follow("docs/onnx.md")
    with torch.no_grad():
        wanted = variables["model"](torch.tensor([[101, 7592, 2088, 102]]))[0]
    served = torch.from_numpy(variables["tokens"])
    assert torch.cosine_similarity(served, wanted, dim=-1).min() > 0.99

    Path("serve.cpp").write_text(dict(blocks_of("onnx/README.md"))["cpp"])
    # The runtime's wheel has its library, and our build has its headers.
    (runtime,) = Path(onnxruntime.__file__).parent.glob("capi/libonnxruntime.so.*")
    Path("libonnxruntime.so.1").symlink_to(runtime)
    headers = [*ROOT.glob("build*/onnx/onnxruntime"), "/usr/include/onnxruntime"]
    flags = [*(f"-I{folder}" for folder in headers), runtime, f"-Wl,-rpath,{tmp_path}"]
    subprocess.run(["c++", "-std=c++17", "serve.cpp", "-o", "serve", *flags], check=True)
    printed = subprocess.check_output(["./serve", shflbw.onnx.library()])
    assert float(printed) == pytest.approx(served[0, 0, 0].item(), abs=1e-4)


def test_minilm_keeps_its_accuracy_from_the_cut_to_onnx_runtime(tmp_path):
    """The dense model's Spearman correlation on STS-B's dev set is 86.7."""
    from scipy.stats import spearmanr

    data = Path(os.environ.get("SHFLBW_TEST_DATA", ROOT.parent / "shared/data"), "stsb")
    if not data.is_dir():
        pytest.skip(f"{data} is absent")
    skip_without(MINILM)
    train, dev = (
        list(csv.reader((data / f"stsb-en-{split}.csv").read_text("utf-8").splitlines()))
        for split in ("train", "dev")
    )
    (tmp_path / "lines").write_text("\n".join(row[0] for row in train[::4]), "utf-8")
    options = ["--sparsity=50%", "--steps=0", "--onnx"]
    assert (
        main([MINILM, "--data", str(tmp_path / "lines"), "-o", str(tmp_path / "o"), *options]) == 0
    )

    settings = onnxruntime.SessionOptions()
    settings.register_custom_ops_library(shflbw.onnx.library())
    session = onnxruntime.InferenceSession(tmp_path / "o/fast.onnx", settings)
    tokenizer = transformers.AutoTokenizer.from_pretrained(tmp_path / "o")
    cosines = []
    for first, second, _ in dev:
        inputs = tokenizer([first, second], padding=True, return_tensors="np")
        cosines.append(np.dot(*session.run(None, dict(inputs))[0]))
    score = 100 * spearmanr(cosines, [float(row[2]) for row in dev]).statistic
    print(score)
    assert score > 85.2


def test_every_link_leads_somewhere():
    def anchors(page):
        titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}

    folders = [
        one for one in ROOT.iterdir() if not one.name.startswith((".", "build", "runs", "datasets"))
    ]
    broken = []
    for page in [ROOT / "README.md", *(page for one in folders for page in one.rglob("*.md"))]:
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.relative_to(ROOT)}: {file}#{anchor}")
    assert broken == []
