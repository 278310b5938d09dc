"""Runs the stored ONNX files in the installed ONNX Runtime, with the operators and without."""

import sys
from pathlib import Path

import numpy as np
import onnxruntime

STORED = Path(__file__).resolve().parents[1] / "fixtures" / "onnx"
# Of PyTorch's f32 output, by the name's last part.
TOLERANCES = {"f32": 1e-5, "int8": 0.05}


def error_of(file: Path, library: str, threads: int) -> float:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    options.log_severity_level = 3
    if library:
        options.register_custom_ops_library(library)
    arrays = dict(np.load(file.with_suffix(".npz")))
    expected = arrays.pop("expected")
    (found,) = onnxruntime.InferenceSession(str(file), options).run(None, arrays)
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


def main(library: str) -> None:
    files = sorted(STORED.glob("version*/*.onnx"))
    if not files:
        raise SystemExit(f"{STORED} has no ONNX files")
    for file in files:
        errors = [error_of(file, *way) for way in ((library, 1), (library, 2), ("", 1))]
        print(f"ONNX Runtime {onnxruntime.__version__}, {file.name}: errors of {errors}")
        weights = file.stem.rpartition("_")[2]
        if not all(error < TOLERANCES[weights] for error in errors):
            raise SystemExit(f"{file} gives a wrong result")
        # Only the library rounds activations.
        if weights == "int8" and abs(errors[0] - errors[2]) < 1e-5:
            raise SystemExit(f"{file} did not run in the library")


if __name__ == "__main__":
    main(sys.argv[1])
