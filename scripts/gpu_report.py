#!/usr/bin/env python3
"""Checks and times shflbw on a GPU, and writes report.md with the paper's figures beside its own.

It needs no data: weights and inputs are random. gpu-report.sh builds the program and runs this.
"""

import argparse
import json
import random
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Json = dict[str, Any]

# All that the text of arXiv 2203.05016 gives, by suite, sparsity and V. The rest is only plotted.
PAPER = {
    ("Transformer", 0.5, 64): "A100 above 1.07x",
    ("GNMT", 0.5, 64): "A100 above 1.16x",
    ("Transformer", 0.75, 32): "T4 3.17x",
    ("Transformer", 0.75, 64): "T4 4.18x",
    ("Transformer", 0.85, 32): "T4 3.35x",
    ("Transformer", 0.85, 64): "T4 5.04x",
}
PAPER_AT_BEST = {("Transformer", 0.75): "at best V100 1.81x, A100 1.90x"}
MODEL_SPARSITY = 0.75
MODEL_VECTOR = 64


@dataclass
class WholeModel:
    # The `model` section of a config.
    model: Json
    batch_size: int
    # A translation model has these, and a ResNet the side of its pictures.
    vocabulary: int = 0
    beam: int = 0
    side: int = 0


@dataclass
class Plan:
    # Arguments of `bench`, by name.
    suites: dict[str, list[str]]
    sparsities: list[float]
    vectors: list[int]
    models: dict[str, WholeModel]


# The sweep of the benchmark that the paper's authors published.
PAPER_PLAN = Plan(
    suites={
        "Transformer": ["--suite", "transformer"],
        "GNMT": ["--suite", "gnmt", "--max-tokens", "32000"],
        "ResNet50, batch 16": ["--suite", "resnet50", "--batch-size", "16"],
        "ResNet50, batch 64": ["--suite", "resnet50", "--batch-size", "64"],
    },
    sparsities=[0.5, 0.75, 0.8, 0.85, 0.9, 0.95, 0.98],
    vectors=[32, 64, 128],
    models={
        "Transformer-big": WholeModel(
            {"type": "transformer", "width": 1024, "ffn_width": 4096, "heads": 16, "norm": "pre"}
            | {"encoder_layers": 6, "decoder_layers": 6, "attention_bias": False},
            batch_size=32,
            vocabulary=33712,
            beam=4,
        ),
        "GNMT": WholeModel(
            {"type": "gnmt", "width": 1024, "layers": 4}, batch_size=128, vocabulary=32320, beam=5
        ),
        "ResNet50": WholeModel(
            {"type": "resnet", "block": "bottleneck", "stem": "imagenet", "classes": 1000}
            | {"depths": [3, 4, 6, 3], "widths": [64, 128, 256, 512]},
            batch_size=64,
            side=224,
        ),
    },
)


def write_stand_in_data(folder: Path, model: WholeModel) -> Json:
    """The least that a run accepts. Returns the config's sections for it."""
    if model.side:
        for split in ("train", "val"):
            for label in "01":
                (folder / split / label).mkdir(parents=True)
                picture = b"P6 8 8 255\n" + random.Random(split + label).randbytes(8 * 8 * 3)
                (folder / split / label / "picture.ppm").write_bytes(picture)
        return {"data": {"type": "image_folder", "dir": ".", "size": model.side}}
    # The dictionary leaves out the four special tokens.
    (folder / "words.txt").write_text("".join(f"w{i} 1\n" for i in range(model.vocabulary - 4)))
    for split in ("train", "val"):
        (folder / f"{split}.en").write_text("w1 w2\n")
        (folder / f"{split}.de").write_text("w3 w4\n")
    tokenizer = {"type": "fairseq", "path": "words.txt"}
    return {
        "data": {"type": "parallel_text", "dir": ".", "tokenizer": tokenizer},
        "decode": {"beam": model.beam},
    }


def make_model(program: Path, folder: Path, model: WholeModel) -> Path:
    """Prunes random weights on the CPU, and returns the model's file."""
    prune = {"sparsity": MODEL_SPARSITY, "vector": MODEL_VECTOR, "score": "magnitude"}
    config = write_stand_in_data(folder, model) | {
        "model": model.model,
        "prune": prune | {"search": "kmeans", "refit": False},
        "evaluate": {"speed": False},
        "stages": [{"type": "prune"}],
    }
    (folder / "config.yaml").write_text(json.dumps(config))
    command = [str(program.resolve()), "run", "config.yaml", "--out", "run", "--device", "cpu"]
    subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    return folder / "run/model.safetensors"


def row(cells: Iterable[str]) -> str:
    return "| " + " | ".join(cells) + " |"


def table_head(*columns: str) -> list[str]:
    return ["", row(columns), row("---" for _ in columns)]


class Report:
    """The page and the raw results are written again after each step, so a break loses nothing."""

    def __init__(self, program: Path, out: Path, seconds: float, precision: str) -> None:
        self.program, self.out, self.seconds, self.precision = program, out, seconds, precision
        self.lines: list[str] = []
        self.results: dict[str, Json] = {}
        self.failures: list[str] = []

    def add(self, *lines: str) -> None:
        self.lines += lines
        failures = ["", "## Failures", "", *self.failures] if self.failures else []
        self.out.mkdir(parents=True, exist_ok=True)
        (self.out / "report.md").write_text("\n".join(self.lines + failures) + "\n")
        (self.out / "results.json").write_text(json.dumps(self.results, indent=1) + "\n")

    def fail(self, name: str, message: str) -> None:
        last_line = (message.strip() or "it ended without a message").splitlines()[-1]
        self.failures.append(f"- {name}: {last_line}")

    def call(self, name: str, *arguments: str) -> subprocess.CompletedProcess[str]:
        print(name, file=sys.stderr, flush=True)
        command = [str(self.program), *arguments, "--device", "cuda", "--json"]
        return subprocess.run(command, capture_output=True, text=True, check=False)

    def bench(self, name: str, seconds: float, *arguments: str) -> Json | None:
        options = ["--seconds", str(seconds), "--gpu-evaluation", self.precision]
        done = self.call(name, "bench", *arguments, *options)
        if done.returncode != 0:
            self.fail(name, done.stderr)
            return None
        self.results[name] = json.loads(done.stdout)
        return self.results[name]

    def check(self) -> bool:
        """Returns whether `selftest` came to its end."""
        done = self.call("selftest", "selftest")
        if not done.stdout:
            print(done.stderr, end="", file=sys.stderr)
            self.fail(f"selftest, status {done.returncode}", done.stderr)
            self.add("# shflbw", "", "`selftest` did not finish, so nothing was timed.")
            return False
        result = self.results["selftest"] = json.loads(done.stdout)
        for check in result["checks"]:
            if not check["passed"]:
                self.fail(f"selftest, {check['name']}", f"{check['error']}, {check['worst_case']}")
        verdict = f"`selftest`: {result['passed']} checks passed, {result['failed']} failed."
        warning = " **Do not rely on the figures below.**" if result["failed"] else ""
        self.add(f"# shflbw on {result['device']}", "", verdict + warning)
        return True

    def time_layers(self, plan: Plan) -> None:
        self.add(
            "",
            "## Layers",
            "",
            f"The speed-up over cuBLAS or cuDNN in {self.precision}, as the geometric mean over a",
            "model's layer shapes, with random masks. A `?` marks scattered times. The paper's",
            "figures are those in the text of arXiv 2203.05016; for the others see its plots. The",
            "two lower bounds are its figures for 2:4 sparsity, which it reports to be slower.",
            *table_head("Layers", "Sparsity", *(f"V = {v}" for v in plan.vectors), "The paper"),
        )
        for suite, arguments in plan.suites.items():
            for sparsity in plan.sparsities:
                cells, paper = [], []
                for vector in plan.vectors:
                    name = f"{suite}, {sparsity:.0%}, V = {vector}"
                    pattern = ["--sparsity", str(sparsity), "--vector", str(vector)]
                    result = self.bench(name, self.seconds, *arguments, *pattern)
                    cells.append(speedup(result["geomean"], result) if result else "failed")
                    if figure := PAPER.get((suite, sparsity, vector)):
                        paper.append(f"V = {vector}: {figure}")
                if figure := PAPER_AT_BEST.get((suite, sparsity)):
                    paper.append(figure)
                self.add(row([suite, f"{sparsity:.0%}", *cells, "; ".join(paper)]))

    def time_models(self, plan: Plan) -> None:
        self.add(
            "",
            "## Whole models",
            "",
            f"Wall time, with random weights pruned to {MODEL_SPARSITY:.0%} at V = {MODEL_VECTOR}.",
            "The paper times layers only, so it has no figure for these.",
            *table_head("Model", "Workload", "Dense ms", "Sparse ms", "Speed-up"),
        )
        for name, model in plan.models.items():
            result = None
            with tempfile.TemporaryDirectory(dir=self.out) as folder:
                try:
                    file = make_model(self.program, Path(folder), model)
                except subprocess.CalledProcessError as error:
                    self.fail(name, error.stderr)
                else:
                    batch = ["--batch-size", str(model.batch_size)]
                    result = self.bench(name, 20 * self.seconds, str(file), *batch)
            if result is None:
                self.add(row([name, "", "", "", "failed"]))
                continue
            time = result["model"]
            times = [f"{time['dense_ms']:.2f}", f"{time['sparse_ms']:.2f}"]
            self.add(row([name, result["workload"], *times, speedup(time["speedup"], result)]))


def speedup(figure: float, result: Json) -> str:
    return f"{figure:.2f}x" + (" ?" if result["scattered"] else "")


def write_report(report: Report, plan: Plan) -> int:
    """Returns the exit status."""
    if report.check():
        report.time_layers(plan)
        report.time_models(plan)
    failures = f"; it lists {len(report.failures)} failure(s)" if report.failures else ""
    print(f"Wrote {report.out / 'report.md'}{failures}")
    return int(bool(report.failures))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--program", type=Path, required=True, help="shflbw, built with CUDA")
    parser.add_argument("--out", type=Path, required=True, help="the folder to write to")
    parser.add_argument("--seconds", type=float, default=0.1, help="for each layer; default 0.1")
    parser.add_argument("--gpu-evaluation", choices=["f16", "bf16"], default="f16")
    options = parser.parse_args()
    if not options.program.is_file():
        parser.error(f"{options.program} does not exist; scripts/gpu-report.sh builds it")
    report = Report(options.program.resolve(), options.out, options.seconds, options.gpu_evaluation)
    return write_report(report, PAPER_PLAN)


if __name__ == "__main__":
    sys.exit(main())
