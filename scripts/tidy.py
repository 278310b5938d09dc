#!/usr/bin/env python3
"""Runs clang-tidy on the given sources, a folder at a time.

Most of clang-tidy's time goes to library headers, so the sources of a folder are included into one
generated file. Names in anonymous namespaces must therefore be unique within a folder. A batch
that passed is remembered by a hash of all that it includes, under ~/.cache/shflbw/tidy.
"""

import argparse
import hashlib
import json
import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
CONFIG = ROOT / ".clang-tidy"
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "shflbw" / "tidy"
TIDY = "clang-tidy-19"
CLANG = "clang++-19"


@dataclass
class Batch:
    name: Path
    flags: tuple[str, ...]
    sources: list[Path]


def compile_flags(command: str) -> tuple[str, ...]:
    """The flags that decide how a source parses. Warnings are the compiler's business."""
    words = shlex.split(command)
    return (*(word for word in words[1 : words.index("-o")] if not word.startswith("-W")), "-w")


def members_of(source: Path) -> list[Path]:
    """The sources that a file of a unity build includes; otherwise the source itself."""
    if source.parent.name != "Unity":
        return [source]
    return [Path(name).resolve() for name in re.findall(r'#include "(.+)"', source.read_text())]


def compile_commands(build: Path) -> dict[Path, str]:
    """One command for each source. Clang cannot parse CUDA 13, so what the GPU emulator also builds
    is linted as the C++ that it is there."""
    commands: dict[Path, str] = {}
    for entry in json.loads((build / "compile_commands.json").read_text()):
        source, command = Path(entry["file"]).resolve(), entry["command"]
        is_emulated = "/cuda_emulated.dir/" in command
        for member in members_of(source):
            if is_emulated or (member not in commands and " -x cu " not in command):
                commands[member] = command
    return commands


def plan_batches(build: Path, sources: set[Path]) -> list[Batch]:
    grouped: dict[tuple[Path, tuple[str, ...]], list[Path]] = defaultdict(list)
    for source, command in compile_commands(build).items():
        if source not in sources:
            continue
        # Highway includes such a source again for each instruction set, and all programs define
        # the same entry point.
        marks = (b"hwy/foreach_target.h", b"\nint main(", b"LLVMFuzzerTestOneInput")
        alone = any(mark in source.read_bytes() for mark in marks)
        name = (source if alone else source.parent).relative_to(ROOT)
        grouped[name, compile_flags(command)].append(source)
    for source in sorted(sources.difference(*grouped.values())):
        print(f"{source.relative_to(ROOT)}: not linted, since this build does not compile it")
    batches = [Batch(name, flags, sorted(files)) for (name, flags), files in grouped.items()]
    # The largest first, so that none is left to run alone at the end.
    return sorted(batches, key=lambda batch: -sum(file.stat().st_size for file in batch.sources))


def fingerprint(unit: Path, flags: tuple[str, ...]) -> str:
    """Covers the tool, its config, the flags and all included text, comments too, but no path."""
    expand = [CLANG, *flags, "-E", "-P", "-frewrite-includes", str(unit)]
    parts = [
        subprocess.run([CLANG, "-dumpversion"], capture_output=True, check=True).stdout,
        CONFIG.read_bytes(),
        shlex.join(flags).encode(),
        subprocess.run(expand, capture_output=True, check=False).stdout,
    ]
    return hashlib.sha256(b"\0".join(parts).replace(bytes(ROOT), b"")).hexdigest()


def lint(batch: Batch) -> bool:
    started = time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        unit = Path(folder) / "batch.cpp"
        unit.write_text("".join(f'#include "{source}"  // NOLINT\n' for source in batch.sources))
        passed_before = CACHE / fingerprint(unit, batch.flags)
        if passed_before.exists():
            print(f"{batch.name}: unchanged since it passed", flush=True)
            return True
        command = [TIDY, "--quiet", f"--config-file={CONFIG}", str(unit), "--", *batch.flags]
        result = subprocess.run(command, capture_output=True, text=True, check=False)
    if result.returncode != 0:
        print(f"{result.stdout}{result.stderr}{batch.name}: FAILED", flush=True)
        return False
    CACHE.mkdir(parents=True, exist_ok=True)
    passed_before.touch()
    print(f"{batch.name}: passed in {time.monotonic() - started:.0f} s", flush=True)
    return True


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--build", type=Path, default=ROOT / "build")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("sources", type=Path, nargs="+")
    arguments = parser.parse_args()
    batches = plan_batches(arguments.build, {source.resolve() for source in arguments.sources})
    with ThreadPoolExecutor(arguments.jobs) as pool:
        results = list(pool.map(lint, batches))
    return 0 if results and all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
