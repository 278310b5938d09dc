import io
import json
import os
import re
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import shflbw

CONFIG = """
model: {type: resnet, block: basic, depths: [1], widths: [8], stem: small, channels: 1}
data: {type: idx, dir: %s, batch_size: 8, size: [6]}
prune: {vector: 4}
stages: [{type: train, steps: 4}, {type: prune}]
log: {every_steps: 1}
evaluate: {speed: false}
"""


def command(*arguments, **options):
    return subprocess.check_output(
        [sys.executable, "-m", "shflbw", *arguments], text=True, **options
    )


@pytest.fixture
def transformer(fixtures):
    return fixtures / "version1/runs/transformer/model.safetensors"


@pytest.fixture
def lines(fixtures):
    return (fixtures / "version1/data/test.en").read_text().splitlines()


@pytest.fixture
def config(fixtures, tmp_path):
    file = tmp_path / "tiny.yaml"
    file.write_text(CONFIG % json.dumps(str(fixtures / "version1/data")))
    return file


@pytest.fixture
def interruptible():
    """A job in the background starts with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_a_repaired_wheel_needs_only_a_minimal_system():
    package = Path(shflbw.__file__).parent
    if not package.with_name("shflbw.libs").is_dir():
        pytest.skip("the package is not installed from a repaired wheel")
    files = [package / "bin/shflbw", *package.glob("*.so")]
    loaded = re.findall(
        r"(\S+)\.so\S* => (.*)", subprocess.check_output(["ldd", *files], text=True)
    )
    outside = {name for name, path in loaded if not path.startswith(str(package))}
    assert {"libc"} <= outside <= {"libc", "libgcc_s", "libm", "libresolv", "libstdc++", "libz"}


def test_the_commands_threads_spin_only_briefly():
    environment = {"OMP_DISPLAY_ENV": "verbose", "PYTHONPATH": os.pathsep.join(sys.path)}
    shown = command("--version", env=environment, stderr=subprocess.STDOUT)
    # The runtime's own count is 300,000.
    assert int(re.findall(r"GOMP_SPINCOUNT = '(\d+)'", shown)[-1]) <= 30_000


def test_the_command_has_the_version_of_the_package():
    assert command("--version") == f"shflbw {shflbw.__version__}\n"


@pytest.mark.parametrize("weights", ["f32", "f16", "int8"])
def test_translations_are_the_commands(transformer, lines, weights):
    wanted = command("translate", transformer, "--weights", weights, input="\n".join(lines))
    threads = torch.get_num_threads()
    translator = shflbw.Translator(transformer, weights, threads=threads + 1)
    assert translator.translate(iter(lines)) == wanted.splitlines()
    assert torch.get_num_threads() == threads
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(translator.translate, [lines] * 3)) == [wanted.splitlines()] * 3


def test_a_line_that_is_cut_gives_a_warning(transformer, lines):
    with pytest.warns(UserWarning, match="line 2 has .* tokens and is cut"):
        shflbw.Translator(transformer).translate([lines[0], " ".join([lines[0]] * 300)], beam=1)


def test_ctrl_c_stops_a_translation(transformer, lines, interruptible):
    """The whole takes a thousand times as long as one batch. The timer needs the GIL meanwhile."""
    translator = shflbw.Translator(transformer)
    timer = threading.Timer(0.2, os.kill, [os.getpid(), signal.SIGINT])
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        translator.translate(lines[:1] * 32000, beam=256)
    assert translator.translate(lines[:1]) == shflbw.Translator(transformer).translate(lines[:1])


def test_classes_are_the_commands(fixtures, tmp_path):
    model = fixtures / "version1/resnet.safetensors"
    pixels = np.random.default_rng(0).integers(0, 256, (20, 60, 3), np.uint8)[:, ::2]
    file = tmp_path / "picture.png"
    Image.fromarray(pixels).save(file)
    wanted = json.loads(command("classify", model, file, "--json"))["images"][0]["classes"][:3]
    classifier = shflbw.Classifier(model)
    for image in (file, str(file), Image.open(file), pixels):
        found = [prediction._asdict() for prediction in classifier.classify(image, top=3)]
        assert found == [pytest.approx(entry) for entry in wanted]


def test_sixteen_bits_of_grey_are_scaled_as_in_a_file(fixtures, tmp_path):
    file = tmp_path / "picture.png"
    image = Image.fromarray(np.random.default_rng(0).integers(0, 1 << 16, (20, 30), np.uint16))
    image.save(file)
    classifier = shflbw.Classifier(fixtures / "version1/resnet.safetensors")
    assert classifier.classify(image) == classifier.classify(file)


def test_errors_become_exceptions(fixtures, transformer, config):
    classifier = shflbw.Classifier(fixtures / "version1/resnet.safetensors")
    for work, message in [
        (lambda: shflbw.Translator("absent\udcff.safetensors"), "absent"),
        (lambda: shflbw.Classifier(transformer), "is not an image classifier"),
        (lambda: shflbw.Translator(transformer, "int4"), "'int8'"),
        (lambda: shflbw.Translator(transformer).translate("A dog."), "list of lines"),
        (lambda: shflbw.Translator(transformer).translate(["A dog.", None]), r"lines\[1\]"),
        (lambda: shflbw.run(config, set={"prune.sparsity": np.float32(2)}), "prune.sparsity"),
        (lambda: classifier.classify(config), "tiny.yaml"),
        (lambda: classifier.classify(np.zeros((3, 8, 8), np.float32)), "uint8"),
        (lambda: shflbw.run(config, set={"prune.sparsty": 0.5}), "sparsty.*sparsity"),
    ]:
        with pytest.raises(shflbw.InputError, match=message):
            work()


def test_a_run_returns_its_summary(config, tmp_path):
    log = io.StringIO()
    out = tmp_path / "a: run"
    overrides = {"prune.sparsity": 0.5, "optimizer.lr": 1e-05, "optimizer.nesterov": True}
    summary = shflbw.run(config, out=out, set=overrides, log=log)
    assert summary == json.loads((out / "summary.json").read_text())
    assert summary["sparsity"] == pytest.approx(0.5, abs=0.01)
    assert "loss" in log.getvalue()


def test_ctrl_c_stops_a_run_at_a_checkpoint(config, tmp_path, interruptible):
    class Impatient(io.StringIO):
        def write(self, line):
            if "loss" in line and "loss" not in self.getvalue():
                super().write(line)
                signal.raise_signal(signal.SIGINT)

    overrides = {"stages": [{"type": "train", "steps": 10**8}]}
    steps = []
    for resume in (False, True):
        with pytest.raises(KeyboardInterrupt, match="resume=True"):
            shflbw.run(config, tmp_path / "run", overrides, resume=resume, log=Impatient())
        steps.append(max((tmp_path / "run/checkpoints").iterdir()))
    assert steps[1] > steps[0]
