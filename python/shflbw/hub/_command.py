"""The command line. It imports PyTorch only once the arguments are good."""

import argparse
import importlib.util
import sys
import warnings
from pathlib import Path

from shflbw import InputError

WORK_FILE = "compress.work"


def _share(text: str) -> float:
    return float(text[:-1]) / 100 if text.endswith("%") else float(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m shflbw.hub",
        description="Cuts a text or image encoder of transformers, sentence-transformers or timm "
        "as deeply as a budget allows. It writes a folder that the same library loads, and "
        "report.html. After Ctrl-C, the same command resumes.",
    )
    add = parser.add_argument
    add("name", metavar="NAME", help="a name on the Hugging Face hub, or a model's folder")
    add(
        "--data",
        type=Path,
        required=True,
        metavar="PATH",
        help="a text file with an example on each line, or a folder of pictures; no labels",
    )
    add("-o", "--out", type=Path, required=True, metavar="FOLDER", help="a new or empty one")
    goal = parser.add_mutually_exclusive_group()
    goal.add_argument(
        "--max-drop",
        type=float,
        metavar="POINTS",
        help="of the agreement with the dense model, in percent; by default 1",
    )
    goal.add_argument(
        "--sparsity", type=_share, metavar="S", help="in place of a budget: 0.6 or 60%%"
    )
    add("--onnx", action="store_true", help="also writes fast.onnx, for ONNX Runtime in int8")
    add(
        "--steps",
        type=int,
        metavar="N",
        help="of recovery after each cut; by default 500, or 2000 with --sparsity",
    )
    add("--vector", type=int, default=32, metavar="V", help="rows that share their columns")
    add("--threads", type=int, metavar="N", help="by default PyTorch's")
    add("--seed", type=int, default=0)
    return parser


def require_packages(*modules: str) -> None:
    missing = [module for module in modules if importlib.util.find_spec(module) is None]
    if missing:
        names = " ".join({"PIL": "pillow"}.get(name, name.replace("_", "-")) for name in missing)
        raise InputError(f"this needs more packages: pip install {names}")


def _check(arguments: argparse.Namespace) -> None:
    """Before any work."""
    if not arguments.data.exists():
        raise InputError(f"{arguments.data}: no such file or folder")
    if arguments.threads is not None and arguments.threads < 1:
        raise InputError(f"--threads must be at least 1, not {arguments.threads}")
    out: Path = arguments.out
    if out.exists() and (not out.is_dir() or any(p.name != WORK_FILE for p in out.iterdir())):
        raise InputError(f"{out} is not an empty folder; give -o another name")
    require_packages("torch", "numpy", "huggingface_hub", "safetensors")
    require_packages(*(("onnx", "onnxruntime") if arguments.onnx else ()))


def main(words: list[str] | None = None) -> int:
    arguments = _parser().parse_args(words)
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        _check(arguments)
        from shflbw.hub._run import run

        print(run(arguments))
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Stopped. The same command resumes.", file=sys.stderr)
        return 130
    return 0
