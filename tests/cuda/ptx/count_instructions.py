#!/usr/bin/env python3
"""Counts the instructions for each mma in the sparse kernel's main loops, in sm_80's SASS.

A loop's count is all that lies between a backward branch and its target, taken or not. It needs
nvcc and nvdisasm, which is beside nvcc, on the PATH or named by $NVDISASM. Without it, the
exit status is 77.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from compiled import compile_variants

# For the loop of linear and 1 x 1 layers.
MOST_PER_MMA = {(32, 128): 8.5, (64, 128): 6.2}


def loops_with_mma(sass: str) -> list[list[str]]:
    code: list[str] = []
    labels: dict[str, int] = {}
    loops = []
    for line in sass.splitlines():
        if label := re.match(r"(\.L_\w+):", line):
            labels[label[1]] = len(code)
        elif instruction := re.match(r"\s+/\*[0-9a-f]{4,}\*/\s+(.*);", line):
            code.append(instruction[1])
            branch = re.search(r"BRA.*(\.L_\w+)", instruction[1])
            if branch and branch[1] in labels:
                loops.append(code[labels[branch[1]] :])
    return [loop for loop in loops if any("HMMA" in instruction for instruction in loop)]


def per_mma(loop: list[str]) -> float:
    return len(loop) / sum("HMMA" in instruction for instruction in loop)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nvcc", default="nvcc")
    nvcc = shutil.which(parser.parse_args().nvcc) or sys.exit("nvcc was not found; give --nvcc")
    tools = f"{Path(nvcc).resolve().parent}{os.pathsep}{os.environ['PATH']}"
    nvdisasm = os.environ.get("NVDISASM") or shutil.which("nvdisasm", path=tools)
    if not nvdisasm:
        print("Skipped: there is no nvdisasm; PyPI has it as nvidia-cuda-nvdisasm")
        return 77
    failures = 0
    with tempfile.TemporaryDirectory() as folder:

        def run(*command: str) -> str:
            return subprocess.check_output(command, cwd=folder, env={"PATH": tools}, text=True)

        for variant in compile_variants(nvcc, 80, Path(folder)):
            if variant.tile not in MOST_PER_MMA:
                continue
            flags = ["-arch=sm_80", "--warn-on-spills", "--warn-on-local-memory-usage", "-Werror"]
            run("ptxas", *flags, f"--entry={variant.entry}", "probe.ptx", "-o", "probe.cubin")
            # The loop with the window arithmetic is the longer of the two.
            lean, window = sorted(map(per_mma, loops_with_mma(run(nvdisasm, "-c", "probe.cubin"))))
            most = MOST_PER_MMA[variant.tile]
            failures += lean > most
            print(
                f"{variant.kind:4} {variant.tile[0]}x{variant.tile[1]}: {lean:.2f} for each mma "
                f"(at most {most}), and {window:.2f} with a window; no spills"
            )
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
