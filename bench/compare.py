"""Times shflbw against its peers, in turns, and prints Markdown tables. bench/run.sh runs it."""

import argparse
import contextlib
import json
import re
import signal
import statistics
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

Job = dict[str, object]
# A name, the sparsity and the cases.
LayerGroup = tuple[str, float, list[str]]

RESNET = {"model": "resnet", "stem": "imagenet", "side": 224, "channels": 3, "classes": 1000}
SMALL = {"model": "resnet", "stem": "small", "side": 28, "channels": 1, "classes": 10}
TEXT = {"length": 25, "beam": 4}
TRANSFORMER = TEXT | {"model": "transformer"}
GNMT = TEXT | {"model": "gnmt"}
MODELS: dict[str, Job] = {
    "ResNet50": {**RESNET, "depths": "3,4,6,3", "widths": "64,128,256,512"},
    "Transformer-base": {**TRANSFORMER, "vocabulary": 32768, "width": 512, "layers": 6, "heads": 8},
    "GNMT": {**GNMT, "vocabulary": 32320, "width": 1024, "layers": 4},
    "small ResNet": {**SMALL, "depths": "1,1", "widths": "32,64", "sparsity": 0.75},
    "small Transformer": {**TRANSFORMER, "vocabulary": 4096, "width": 128, "layers": 3, "heads": 4},
    "small GNMT": {**GNMT, "vocabulary": 4096, "width": 160, "layers": 3},
}
TRAINING_BATCHES = {
    "ResNet50": 8,
    "Transformer-base": 32,
    "GNMT": 16,
    "small ResNet": 32,
    "small Transformer": 56,
    "small GNMT": 48,
}
FEW_TOKENS = [
    f"{m},{n},{k}" for m, k in [(1024, 1024), (4096, 1024), (1024, 4096)] for n in (1, 4, 8)
]
OFF_THE_LIST = ["1000,77,1024", "1000,197,768", "3072,197,768", "768,77,3072"]


@dataclass
class Timing:
    seconds: list[float]
    # The peak resident size, less that of the process once it has loaded its libraries.
    megabytes: float

    def ms(self) -> str:
        return f"{1000 * statistics.median(self.seconds):.1f}"

    def over(self, other: "Timing") -> float:
        """The median ratio of times taken in the same round."""
        return statistics.median(a / b for a, b in zip(self.seconds, other.seconds, strict=True))


class Worker:
    """A process that runs its job on request, and is stopped in between so that no thread spins."""

    def __init__(self, build: Path, job: Job) -> None:
        program = [str(build / "bench/model_worker")]
        if job["runtime"] != "shflbw":
            program = [sys.executable, str(Path(__file__).with_name("peer_worker.py"))]
        self.process = subprocess.Popen(
            [*program, *(f"{key}={value}" for key, value in job.items())],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self.read()
        self.idle_megabytes = self.megabytes("VmRSS")

    def read(self) -> str:
        assert self.process.stdout is not None
        return self.process.stdout.readline() or sys.exit(f"failed: {self.process.args!r}")

    def megabytes(self, field: str) -> float:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(re.findall(rf"{field}:\s*(\d+)", status)[0]) * 1024 / 1e6

    def run(self) -> float:
        self.process.send_signal(signal.SIGCONT)
        print(file=self.process.stdin, flush=True)
        seconds = float(self.read())
        self.process.send_signal(signal.SIGSTOP)
        return seconds

    def close(self) -> None:
        self.process.kill()
        self.process.wait()


def time_jobs(options: argparse.Namespace, shared: Job, jobs: dict[str, Job]) -> dict[str, Timing]:
    defaults = {"threads": options.thread_count, "sparsity": 0.8, "prunes_output": 0}
    with contextlib.ExitStack() as stack:
        workers = {}
        for name, job in jobs.items():
            worker = Worker(options.build, {**defaults, **shared, **job})
            workers[name] = stack.enter_context(contextlib.closing(worker))
            worker.run()
        rounds: list[dict[str, float]] = []
        end = time.monotonic() + options.seconds
        while len(rounds) < options.rounds or time.monotonic() < end:
            rounds.append({name: worker.run() for name, worker in workers.items()})
        return {
            name: Timing([r[name] for r in rounds], w.megabytes("VmHWM") - w.idle_megabytes)
            for name, w in workers.items()
        }


def print_row(cells: Iterable[object]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_head(title: str, options: argparse.Namespace, columns: list[str]) -> None:
    print(f"\n{title}; threads: {options.thread_count}\n")
    print_row(columns)
    print_row(["---"] * len(columns))


def ours(variant: str, weights: str = "f32", **more: object) -> Job:
    return {"runtime": "shflbw", "variant": variant, "weights": weights, **more}


def time_layers(
    options: argparse.Namespace, program: str, peers: dict[str, list[str]], groups: list[LayerGroup]
) -> None:
    """Prints a row for each group, with the speed-up over the fastest of each list of peers."""

    def geomean(rows: list[dict[str, float]], names: list[str]) -> str:
        if not any(name in rows[0] for name in names):
            return ""
        ratios = (min(row[name] for name in names if name in row) / row["shflbw"] for row in rows)
        return f"{statistics.geometric_mean(ratios):.2f}"

    for name, share, cases in groups:
        if not re.search(options.only, f"{name} {share}"):
            continue
        command = [options.build / "bench" / program, str(options.thread_count), str(share), "0.2"]
        lines = subprocess.check_output([*command, *cases], text=True).splitlines()
        rows = [json.loads(line) for line in lines]
        print(*lines, sep="\n", file=sys.stderr)
        print_row([name, f"{share:.0%}", *(geomean(rows, names) for names in peers.values())])


def layer_groups(options: argparse.Namespace) -> list[LayerGroup]:
    suites = [f"transformer:{options.max_tokens}", f"gnmt:{options.max_tokens}"]
    return [
        *((suite, share, [suite]) for suite in suites for share in (0.5, 0.75, 0.9)),
        ("resnet50:4", 0.75, ["resnet50:4"]),
        ("1, 4 and 8 tokens", 0.75, FEW_TOKENS),
        ("off the list", 0.75, OFF_THE_LIST),
    ]


def layers(options: argparse.Namespace) -> None:
    peers = {
        "best dense": ["onednn", "openblas"],
        "oneDNN": ["onednn"],
        "OpenBLAS": ["openblas"],
        "Eigen CSR": ["eigen"],
        "vector-wise": ["vector"],
    }
    print_head("Single layers, geomean of the speed-ups", options, ["layers", "sparsity", *peers])
    time_layers(options, "layer_peers", peers, layer_groups(options))


def layers_int8(options: argparse.Namespace) -> None:
    peers = {"oneDNN int8": ["onednn"], "our dense int8": ["dense"]}
    print_head("int8 layers, geomean of the speed-ups", options, ["layers", "sparsity", *peers])
    time_layers(options, "int8_peers", peers, layer_groups(options))


def inference(
    options: argparse.Namespace, model: str, batches: list[int], jobs: dict[str, Job]
) -> None:
    """Each cell has a runtime's time, and that over the time of each of our sparse variants."""
    sparse = [name for name in jobs if name.startswith("sparse")]
    print_head(f"{model} at 80%", options, ["batch", "runtime", "ms", *(f"/ {s}" for s in sparse)])
    for batch in batches:
        if not re.search(options.only, f"batch {batch}"):
            continue
        timings = time_jobs(options, {**MODELS[model], "task": "infer", "batch": batch}, jobs)
        for name, timing in timings.items():
            ratios = (f"{timing.over(timings[other]):.2f}" for other in sparse)
            print_row([batch, name, timing.ms(), *ratios])


def resnet(options: argparse.Namespace) -> None:
    jobs: dict[str, Job] = {
        "sparse": ours("masked"),
        "our dense": ours("dense"),
        "ONNX Runtime": {"runtime": "onnxruntime", "variant": "f32"},
        "PyTorch": {"runtime": "pytorch"},
    }
    inference(options, "ResNet50", [1, 16], jobs)


def resnet_int8(options: argparse.Namespace) -> None:
    jobs: dict[str, Job] = {
        "sparse int8": ours("masked", "int8"),
        "our sparse f32": ours("masked"),
        "our dense int8": ours("dense", "int8"),
        "ONNX Runtime int8": {"runtime": "onnxruntime", "variant": "int8"},
        "OpenVINO int8": {"runtime": "openvino"},
    }
    inference(options, "ResNet50", [1, 16], jobs)


def transformer_int8(options: argparse.Namespace) -> None:
    jobs: dict[str, Job] = {
        "sparse int8": ours("masked", "int8"),
        "our sparse f32": ours("masked"),
        "our dense int8": ours("dense", "int8"),
        "CTranslate2 int8": {"runtime": "ctranslate2", "variant": "int8"},
    }
    inference(options, "Transformer-base", [1, 32], jobs)


def transformer(options: argparse.Namespace) -> None:
    jobs: dict[str, Job] = {
        "sparse": ours("masked"),
        "sparse f16": ours("masked", weights="f16"),
        "sparse f16, output too": ours("masked", weights="f16", prunes_output=1),
        "CTranslate2 f32": {"runtime": "ctranslate2", "variant": "float32"},
        "CTranslate2 int8": {"runtime": "ctranslate2", "variant": "int8"},
    }
    inference(options, "Transformer-base", [1, 32], jobs)


def time_steps(
    options: argparse.Namespace, variants: list[str], peer_masks: bool
) -> Iterator[tuple[list[object], dict[str, Timing]]]:
    """A model's first cells, and its steps: our variants, and "PyTorch" in its faster layout."""
    for model, batch in TRAINING_BATCHES.items():
        if not re.search(options.only, model):
            continue
        orders = ["nchw", "nhwc"] if MODELS[model]["model"] == "resnet" else ["eager"]
        jobs = {variant: ours(variant) for variant in variants}
        for order in orders:
            jobs[order] = {"runtime": "pytorch", "variant": order, "masks": int(peer_masks)}
        timings = time_jobs(options, {**MODELS[model], "task": "train", "batch": batch}, jobs)
        _, fastest = min((timings[order].over(timings[variants[0]]), order) for order in orders)
        yield [model, batch], timings | {"PyTorch": timings[fastest]}


def training(options: argparse.Namespace) -> None:
    columns = ["model", "batch", "ms", "PyTorch / ours", "ADMM / ours", "MB", "PyTorch MB"]
    print_head("A dense training step", options, columns)
    for cells, steps in time_steps(options, ["dense", "admm"], peer_masks=False):
        ratios = (f"{steps[name].over(steps['dense']):.2f}" for name in ("PyTorch", "admm"))
        megabytes = (f"{steps[name].megabytes:.0f}" for name in ("dense", "PyTorch"))
        print_row([*cells, steps["dense"].ms(), *ratios, *megabytes])


def finetuning(options: argparse.Namespace) -> None:
    others = ["dense", "masked", "PyTorch"]
    columns = ["model", "batch", "ms", *(f"{name} / sparse" for name in others), "MB"]
    title = "A sparse training step at 80% (the small ResNet at 75%); PyTorch has masks"
    print_head(title, options, [*columns, *(f"{name} MB" for name in others)])
    for cells, steps in time_steps(options, ["sparse", "dense", "masked"], peer_masks=True):
        ratios = (f"{steps[name].over(steps['sparse']):.2f}" for name in others)
        megabytes = (f"{steps[name].megabytes:.0f}" for name in ("sparse", *others))
        print_row([*cells, steps["sparse"].ms(), *ratios, *megabytes])


def distillation(options: argparse.Namespace) -> None:
    jobs = {"alone": ours("sparse")} | {t: ours("sparse", teacher=t) for t in ("f32", "int8")}
    columns = ["model", "batch", "f32 teacher", "int8 teacher"]
    print_head("A sparse step with a teacher, over one without", options, columns)
    for model, batch in TRAINING_BATCHES.items():
        if re.search(options.only, model):
            steps = time_jobs(options, {**MODELS[model], "task": "train", "batch": batch}, jobs)
            ratios = (f"{steps[name].over(steps['alone']):.2f}" for name in ("f32", "int8"))
            print_row([model, batch, *ratios])


def training_layers(options: argparse.Namespace) -> None:
    title = "A layer's three products, geomean of the speed-ups"
    print_head(title, options, ["layers", "sparsity", "oneDNN"])
    suites = [f"transformer:{options.max_tokens}", f"gnmt:{options.max_tokens}", "resnet50:4"]
    groups = [(suite, share, [suite]) for suite in suites for share in (0.5, 0.75, 0.9)]
    time_layers(options, "training_peers", {"oneDNN": ["onednn"]}, groups)


def main() -> None:
    in_int8 = (layers_int8, resnet_int8, transformer_int8)
    in_training = (training, finetuning, distillation, training_layers)
    parts = {part.__name__: part for part in (*in_int8, layers, resnet, transformer, *in_training)}
    parser = argparse.ArgumentParser(prog="bench/run.sh", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--only", default="", metavar="REGEX", help="only the rows that match")
    parser.add_argument("--threads", nargs="+", type=int, default=[1, 2])
    parser.add_argument("--max-tokens", type=int, default=256, help="the suites' cap on N")
    parser.add_argument("--seconds", type=float, default=3, help="the least time for a model")
    parser.add_argument("--rounds", type=int, default=3, help="the fewest runs of a model")
    parser.add_argument("--build", type=Path, default=Path(__file__).parent.parent / "build")
    options = parser.parse_args()
    for name in options.parts:
        for count in options.threads:
            options.thread_count = count
            parts[name](options)


if __name__ == "__main__":
    main()
