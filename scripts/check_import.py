#!/usr/bin/env python3
"""Checks import, prune and export against PyTorch, at full size and through the command line.

Needs torch, torchvision, timm, transformers, sentencepiece and safetensors, so CI does not run it.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import timm
import torch
import torchvision
import transformers
from PIL import Image
from safetensors.torch import load_file
from torch import Tensor, nn
from torchvision.transforms.functional import normalize

ROOT = Path(__file__).resolve().parents[1]
PICTURE = ROOT / "tests/fixtures/resnets/picture.png"
LOGIT_TOLERANCE = 1e-3
MAX_PRUNED_BYTES_SHARE = 0.22


@dataclass
class Checker:
    program: Path
    folder: Path
    failures: int = 0

    def run(self, *arguments: str | Path, stdin: str = "") -> str:
        return subprocess.run(
            [self.program, *arguments],
            input=stdin,
            stdout=subprocess.PIPE,
            encoding="utf-8",
            check=True,
        ).stdout

    def at_most(self, name: str, value: float, limit: float) -> None:
        passed = value <= limit
        self.failures += not passed
        print(
            f"{'ok' if passed else 'FAILED':6}  {name}: {value:.3g} (limit {limit:g})", flush=True
        )


def normalized(pixels: Tensor) -> Tensor:
    return normalize(pixels / 255, [0.485, 0.456, 0.406], [0.229, 0.224, 0.225])


def seeded_resnet(name: str, pixels: Tensor) -> nn.Module:
    """Random weights, with batch norms that are far from the identity."""
    model = torchvision.models.get_model(name)
    for module in model.modules():
        if isinstance(module, nn.BatchNorm2d):
            nn.init.uniform_(module.weight, 0.5, 1.5)
            nn.init.normal_(module.bias, std=0.2)
            module.momentum = 1.0
    model(normalized(pixels))
    return model.eval()


def classify_error(checker: Checker, ours: Path, files: list[Path], expected: Tensor) -> float:
    """`classify` prints probabilities, so logits are compared after subtracting their mean."""
    report = json.loads(checker.run("classify", ours, *files, "--top", "1000", "--json"))
    rows = [sorted(image["classes"], key=lambda c: c["label"]) for image in report["images"]]
    actual = torch.tensor([[entry["probability"] for entry in row] for row in rows]).log()
    difference = actual - expected
    return float((difference - difference.mean(1, keepdim=True)).abs().max() / expected.abs().max())


def logit_error(checker: Checker, ours: Path, theirs: nn.Module, pixels: Tensor) -> float:
    files = [checker.folder / f"{index}.png" for index in range(len(pixels))]
    for file, image in zip(files, pixels, strict=True):
        torchvision.transforms.functional.to_pil_image(image).save(file)
    return classify_error(checker, ours, files, theirs(normalized(pixels)))


def hub_logits(folder: Path, files: list[Path]) -> Tensor:
    """The folder's own library prepares the pictures and runs the model."""
    pictures = [Image.open(file).convert("RGB") for file in files]
    if (folder / "preprocessor_config.json").exists():
        processor = transformers.AutoImageProcessor.from_pretrained(folder, backend="pil")
        classifier = transformers.AutoModelForImageClassification.from_pretrained(folder)
        return classifier(**processor(pictures, return_tensors="pt")).logits
    model = timm.create_model(f"local-dir:{folder}", pretrained=True).eval()
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    return model(torch.stack([transform(picture) for picture in pictures]))


def check_hub_folder(checker: Checker, folder: Path, files: list[Path]) -> None:
    error = classify_error(checker, folder, files, hub_logits(folder, files))
    checker.at_most(f"{folder.name} logits", error, LOGIT_TOLERANCE)
    sparse, back = checker.folder / "sparse.safetensors", checker.folder / folder.name
    checker.run("prune", folder, "-o", sparse, "--sparsity=0.25", "--include=layer1.*")
    checker.run("export", sparse, "-o", back, "--format", "dense")
    error = classify_error(checker, sparse, files, hub_logits(back, files))
    checker.at_most(f"{folder.name} pruned and exported", error, LOGIT_TOLERANCE)


def check_resnet(checker: Checker, name: str) -> None:
    pixels = torch.randint(256, (2, 3, 224, 224), dtype=torch.uint8)
    theirs = seeded_resnet(name, pixels)
    weights = checker.folder / "weights.pth"
    model, sparse, dense = (
        checker.folder / f"{n}.safetensors" for n in ("model", "sparse", "dense")
    )
    torch.save(theirs.state_dict(), weights)
    checker.run("import", weights, "-o", model, "--set", "data.resize=0")
    checker.at_most(f"{name} logits", logit_error(checker, model, theirs, pixels), LOGIT_TOLERANCE)

    checker.run("prune", model, "-o", sparse, "--sparsity=0.8", "--exclude=conv1", "--exclude=fc")
    checker.run("export", sparse, "-o", dense, "--format", "dense")
    theirs.load_state_dict(load_file(dense), strict=True)
    error = logit_error(checker, sparse, theirs, pixels)
    checker.at_most(f"{name} pruned, sparse kernels against PyTorch", error, LOGIT_TOLERANCE)

    stored = load_file(sparse)
    pruned = {key.removesuffix(".values") for key in stored if key.endswith(".values")}
    packed_bytes = sum(t.nbytes for key, t in stored.items() if key.rpartition(".")[0] in pruned)
    dense_bytes = sum(t.nbytes for key, t in theirs.state_dict().items() if key in pruned)
    checker.at_most(f"{name} pruned bytes", packed_bytes / dense_bytes, MAX_PRUNED_BYTES_SHARE)


def check_translations(checker: Checker, name: str, ours: Path, folder: Path, text: str) -> None:
    model, loading = transformers.MarianMTModel.from_pretrained(folder, output_loading_info=True)
    checker.at_most(f"{name}, keys missing or left over", sum(map(len, loading.values())), 0)
    tokenizer = transformers.MarianTokenizer.from_pretrained(folder)
    inputs = tokenizer(text.splitlines(), padding=True, return_tensors="pt")
    outputs = model.float().generate(**inputs, num_beams=1, max_length=30)
    expected = tokenizer.batch_decode(outputs, skip_special_tokens=True)
    actual = checker.run("translate", ours, "--beam", "1", stdin=text).splitlines()
    differing = sum(a != b for a, b in zip(actual, expected, strict=True))
    checker.at_most(f"{name}, greedy translations that differ", differing, 0)


def check_marian(checker: Checker, folder: Path, text: str) -> None:
    model, sparse = checker.folder / "marian.safetensors", checker.folder / "cut.safetensors"
    checker.run("import", folder, "-o", model)
    check_translations(checker, "Marian", model, folder, text)
    checker.run("prune", model, "-o", sparse, "--sparsity=0.25", "--vector=8", "--include=*.fc?")
    checker.run("export", sparse, "-o", checker.folder / "back", "--format", "dense")
    check_translations(checker, "Marian pruned", sparse, checker.folder / "back", text)


def main() -> int:
    fixtures = ROOT / "tests/fixtures/import"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--program", type=Path, default=ROOT / "build/shflbw")
    parser.add_argument("--resnets", nargs="*", default=["resnet18", "resnet50"])
    parser.add_argument("--marian", type=Path, default=fixtures / "marian", help="a model folder")
    parser.add_argument("--text", type=Path, default=fixtures / "marian.en", help="short sentences")
    parser.add_argument("--hub", type=Path, nargs="*", default=[], help="folders of ResNets")
    parser.add_argument("--pictures", type=Path, nargs="*", default=[PICTURE], help="for --hub")
    options = parser.parse_args()
    torch.manual_seed(1)
    transformers.logging.disable_progress_bar()
    with tempfile.TemporaryDirectory() as folder, torch.no_grad():
        checker = Checker(options.program, Path(folder))
        for name in options.resnets:
            check_resnet(checker, name)
        for hub_folder in options.hub:
            check_hub_folder(checker, hub_folder, options.pictures)
        check_marian(checker, options.marian, options.text.read_text(encoding="utf-8"))
    return 1 if checker.failures else 0


if __name__ == "__main__":
    sys.exit(main())
