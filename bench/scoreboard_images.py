"""The scoreboard's image models, which the `shflbw` program cuts and runs."""

import csv
import json
import os
import random
import shutil
import subprocess
import sys
import tempfile
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import huggingface_hub
import safetensors.torch
import timm.data

TIMED_BATCH = 1


@dataclass
class Finished:
    result: Any
    cpu_seconds: float
    peak_bytes: int


def cpu_seconds_so_far(process: int) -> float:
    fields = Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def program(*arguments: object, timed_until: str = "") -> Finished:
    """Runs a command on one thread. Its CPU time counts up to the log line `timed_until`."""
    command = [sys.executable, "-m", "shflbw", *map(str, arguments), "--threads", "1", "--json"]
    seconds = None
    with tempfile.TemporaryFile() as output:
        process = subprocess.Popen(command, stdout=output, stderr=subprocess.PIPE, text=True)
        for line in process.stderr or ():
            if timed_until and line.strip() == timed_until:
                seconds = cpu_seconds_so_far(process.pid)
            if not line.startswith("libpng warning"):
                print(line, end="", file=sys.stderr, flush=True)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode != 0:
            sys.exit(f"shflbw {arguments[0]} failed")
        output.seek(0)
        seconds = seconds or usage.ru_utime + usage.ru_stime
        return Finished(json.load(output), seconds, 1024 * usage.ru_maxrss)


def top_classes(model: Path, pictures: list[Path]) -> Finished:
    finished = program("classify", model, *pictures, "--top", 1)
    finished.result = [image["classes"][0]["label"] for image in finished.result["images"]]
    return finished


class ImageTask(ABC):
    def __init__(self, hub_name: str, data: Path) -> None:
        self.hub_name = hub_name
        self.data = data

    def model_folder(self, scratch: Path) -> Path:
        wanted = ["config.json", "model.safetensors"]
        folder = huggingface_hub.snapshot_download(self.hub_name, allow_patterns=wanted)
        return Path(shutil.copytree(folder, scratch / "dense", dirs_exist_ok=True))

    @abstractmethod
    def calibration_pictures(self) -> list[Path]:
        """`shflbw prune` keeps a fifth of them back, and takes what it needs of the others."""

    @abstractmethod
    def labelled_pictures(self) -> dict[Path, int]: ...

    def score(self, model: Path) -> float:
        labels = self.labelled_pictures()
        guesses = top_classes(model, list(labels)).result
        return (
            100 * sum(a == b for a, b in zip(guesses, labels.values(), strict=True)) / len(labels)
        )


class ImageNet(ImageTask):
    def calibration_pictures(self) -> list[Path]:
        return sorted((self.data / "imagenet-sample-images").glob("*.JPEG"))

    def labelled_pictures(self) -> dict[Path, int]:
        folder = self.data / "Targeted-Transfer/dataset"
        with (folder / "images.csv").open(newline="", encoding="utf-8") as lines:
            return {
                folder / f"images/{row['ImageId']}.png": int(row["TrueLabel"]) - 1
                for row in csv.DictReader(lines)
            }


class Imagenette(ImageTask):
    """The model keeps the rows of its classifier for these ten of ImageNet's classes."""

    SCORED_PICTURES = 1000

    def classes(self) -> list[str]:
        return sorted(folder.name for folder in (self.data / "imagenette/train").glob("n*"))

    def pictures(self, split: str) -> list[Path]:
        return sorted((self.data / "imagenette" / split).glob("n*/*"))

    def model_folder(self, scratch: Path) -> Path:
        folder = super().model_folder(scratch)
        rows = [timm.data.ImageNetInfo().label_names().index(name) for name in self.classes()]
        tensors = safetensors.torch.load((folder / "model.safetensors").read_bytes())
        tensors |= {name: tensors[name][rows] for name in ("fc.weight", "fc.bias")}
        safetensors.torch.save_file(tensors, folder / "model.safetensors")
        config = json.loads((folder / "config.json").read_text())
        config["num_classes"] = config["pretrained_cfg"]["num_classes"] = len(rows)
        (folder / "config.json").write_text(json.dumps(config))
        return folder

    def calibration_pictures(self) -> list[Path]:
        return self.pictures("train")

    def labelled_pictures(self) -> dict[Path, int]:
        classes = self.classes()
        drawn = random.Random(0).sample(self.pictures("val"), self.SCORED_PICTURES)
        return {picture: classes.index(picture.parent.name) for picture in drawn}
