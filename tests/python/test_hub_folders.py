"""The program against timm and transformers, from picture files to probabilities, both ways."""

import base64
import json
import random

import numpy as np
import pytest
import safetensors.torch
import timm
import torch
import transformers
from conftest import command
from PIL import Image
from torch import nn


@pytest.fixture(autouse=True)
def rows_first(monkeypatch):
    """Pillow may filter the columns first, which moves values by a grey level. We never do."""
    resize = Image.Image.resize

    def in_two_passes(image, size, *arguments, **keywords):
        narrowed = resize(image, (size[0], image.height), *arguments, **keywords)
        return resize(narrowed, size, *arguments, **keywords)

    monkeypatch.setattr(Image.Image, "resize", in_two_passes)


def lively(model):
    """So that a wrong crop or filter shows in the probabilities."""
    for module in model.modules():
        if isinstance(module, nn.BatchNorm2d):
            nn.init.ones_(module.weight)
            module.momentum = 1
    model.train()(torch.randn(8, 3, 4, 4).repeat_interleave(8, 2).repeat_interleave(8, 3))
    return model.eval()


def edit(file, change):
    settings = json.loads(file.read_text())
    change(settings)
    file.write_text(json.dumps(settings))


def timm_folder(folder, seed):
    choose = random.Random(seed).choice
    model = timm.create_model("resnet18", layers=(1, 1, 1, 1), channels=(8,) * 4, num_classes=4)
    timm.models._hub.save_for_hf(lively(model), folder, safe_serialization=True)
    names = choose([["a", "b", "c", "d"], {"0": "a", "2": "c"}, None])
    data = {
        "input_size": [3, *choose([(32, 32), (33, 33), (24, 40), (45, 30)])],
        "crop_pct": choose([0.875, 0.95, 1.0]),
        "crop_mode": choose(["center", "squash"]),
        "interpolation": choose(["bilinear", "bicubic"]),
        "mean": choose([[0.5, 0.4, 0.3], [0, 0, 0]]),
    }

    def change(config):
        config["pretrained_cfg"] |= data
        choose([config, config["pretrained_cfg"]])["label_names"] = names

    edit(folder / "config.json", change)


def transformers_folder(folder, seed):
    choose = random.Random(seed).choice
    problem, labels = choose(
        [(None, 4), (None, 1), ("multi_label_classification", 4), ("regression", 2)]
    )
    config = transformers.ResNetConfig(
        embedding_size=8, hidden_sizes=[8, 8], depths=[1, 1], layer_type="basic",
        id2label=dict(enumerate("abcd"[:labels])), problem_type=problem,
    )  # fmt: skip
    lively(transformers.ResNetForImageClassification(config)).save_pretrained(folder)
    crop = {"do_center_crop": True, "crop_size": choose([24, {"height": 21, "width": 30}])}
    kind, geometry = [
        ("ConvNext", {"size": 32, "crop_pct": 0.9}),
        ("ConvNext", {"size": {"shortest_edge": 384}}),
        ("ViT", {"size": 32}),
        ("ViT", {"size": {"height": 30, "width": 41}, **crop}),
        ("Beit", {"size": [40, 33]}),
        ("DeiT", {"size": 37, **crop}),
        ("Bit", {"size": 35, **crop}),
        ("CLIP", {"size": {"shortest_edge": 30}, **crop}),
        ("MobileNetV1", crop),
        ("MobileNetV2", {"size": 36, **crop}),
    ][seed % 10]
    values = choose(
        [
            {},
            {"image_mean": 0.4, "image_std": 0.3},
            {"do_normalize": False},
            {"do_rescale": False, "image_mean": [120, 110, 100], "image_std": 60},
            {"rescale_factor": 1 / 127.5, "image_mean": 1, "image_std": 1},
        ]
    )
    named = choose(
        [
            {"image_processor_type": f"{kind}ImageProcessor"},
            {"feature_extractor_type": f"{kind}FeatureExtractor"},
        ][: 1 if kind == "Bit" else 2]
    )
    processor = named | geometry | values | choose([{}, {"resample": 2}, {"resample": 3}])
    file, settings = choose(
        [("preprocessor", processor), ("processor", {"image_processor": processor})]
    )
    (folder / f"{file}_config.json").write_text(json.dumps(settings))


def in_timm(folder, files):
    """For each file, the probabilities by class name."""
    model = timm.create_model(f"local-dir:{folder}", pretrained=True).eval()
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    names = model.pretrained_cfg.get("label_names") or {}
    names = names if isinstance(names, dict) else {str(i): name for i, name in enumerate(names)}
    rows = model(torch.stack([transform(Image.open(file)) for file in files])).softmax(1).tolist()
    return [{names.get(str(i), str(i)): p for i, p in enumerate(row)} for row in rows]


def in_transformers(folder, files):
    pipeline = transformers.pipeline(
        "image-classification",
        model=transformers.AutoModelForImageClassification.from_pretrained(folder),
        image_processor=transformers.AutoImageProcessor.from_pretrained(folder, backend="pil"),
    )
    return [{c["label"]: c["score"] for c in row} for row in pipeline(list(map(str, files)))]


LIBRARIES = {"timm": (timm_folder, in_timm), "transformers": (transformers_folder, in_transformers)}


def assert_classifies_as(library, model, folder, pictures):
    files = sorted(pictures.iterdir())[:4]
    done = command("classify", model, *files, "--json", "--threads=1")
    assert done.stderr == ""
    images = json.loads(done.stdout)["images"]
    for image, wanted in zip(images, LIBRARIES[library][1](folder, files), strict=True):
        found = {entry["name"]: entry["probability"] for entry in image["classes"]}
        assert found == pytest.approx(wanted, abs=2e-4)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("library", LIBRARIES)
def test_a_folder_is_read_as_its_library_reads_it(pictures, tmp_path, library, seed):
    LIBRARIES[library][0](tmp_path, seed)
    assert_classifies_as(library, tmp_path, tmp_path, pictures)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("library", LIBRARIES)
def test_an_export_has_the_new_classes_and_preprocessing(pictures, tmp_path, library, seed):
    LIBRARIES[library][0](tmp_path / "in", seed)
    if library == "transformers" and seed == 0:
        transformers.ResNetModel.from_pretrained(tmp_path / "in").save_pretrained(tmp_path / "in")
    for number, file in enumerate(sorted(pictures.iterdir())[:6]):
        (tmp_path / "data" / "xyz"[number % 3]).mkdir(parents=True, exist_ok=True)
        (tmp_path / "data" / "xyz"[number % 3] / file.name).symlink_to(file)
    changes = [
        {},
        {"size": 28, "resize": 31, "stretch": False},
        {"size": 24, "resize": 30, "stretch": True},
    ]
    config = {
        "model": {"type": "resnet", "init": "in", "classes": 3},
        "data": {"type": "image_folder", "dir": "data", **changes[seed % 3]},
        "evaluate": {"speed": False},
        "stages": [{"type": "train", "steps": 1}],
    }
    config["data"] |= {"filter": "bilinear", "mean": 0.25} if seed > 2 else {}
    (tmp_path / "run.yaml").write_text(json.dumps(config))
    command("run", tmp_path / "run.yaml", "--out", tmp_path / "run", "--threads=1")
    model = tmp_path / "run/model.safetensors"
    assert command("export", model, "-o", tmp_path / "out", "--format=dense").stderr == ""
    assert_classifies_as(library, model, tmp_path / "out", pictures)


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ({"image_processor_type": "LevitImageProcessor"}, "image_processor_type"),
        ({"do_resize": False}, "do_resize"),
        ({"do_pad": True}, "do_pad"),
        ({"do_flip_channel_order": True}, "do_flip_channel_order"),
        ({"do_center_crop": True, "crop_size": 500}, "crop_size"),
        ({"size": {"shortest_edge": 32}}, "do_center_crop"),
        ({"size": {"max_height": 32, "max_width": 32}}, "size"),
    ],
)
def test_what_is_not_followed_is_named(pictures, tmp_path, settings, key):
    transformers_folder(tmp_path, 2)
    (tmp_path / "processor_config.json").unlink(missing_ok=True)
    processor = {"image_processor_type": "ViTImageProcessor", "size": 32} | settings
    (tmp_path / "preprocessor_config.json").write_text(json.dumps(processor))
    assert f"cannot follow '{key}'" in command("classify", tmp_path, pictures / "0.png").stderr


@pytest.mark.parametrize(
    ("classes", "problem"), [(1, None), (3, "multi_label_classification"), (3, "regression")]
)
def test_a_timm_model_that_is_no_plain_classifier(pictures, tmp_path, classes, problem):
    model = timm.create_model("resnet18", layers=(1,) * 4, channels=(8,) * 4, num_classes=classes)
    timm.models._hub.save_for_hf(lively(model), tmp_path, safe_serialization=True)
    edit(tmp_path / "config.json", lambda config: config.update(problem_type=problem))
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    logits = model(transform(Image.open(pictures / "0.png"))[None])[0]
    wanted = (logits if problem == "regression" else logits.sigmoid()).sort(descending=True)
    (image,) = json.loads(command("classify", tmp_path, pictures / "0.png", "--json").stdout)[
        "images"
    ]
    found = [entry["probability"] for entry in image["classes"]]
    assert found == pytest.approx(wanted.values.tolist(), abs=2e-3)


def test_a_file_of_an_earlier_release_leaves_its_folders_settings_alone(tmp_path):
    """That release read neither a stretch nor the problem's type."""
    timm_folder(tmp_path / "in", 0)
    edit(
        tmp_path / "in/config.json",
        lambda config: config["pretrained_cfg"].update(crop_mode="center"),
    )
    file = tmp_path / "old.safetensors"
    command("import", tmp_path / "in", "-o", file)
    settings = json.loads((tmp_path / "in/config.json").read_text()) | {
        "problem_type": "regression"
    }
    settings["pretrained_cfg"]["crop_mode"] = "squash"
    metadata = safetensors.safe_open(file, "pt").metadata()
    del metadata["asset.origin.resnet.wholly_read"]
    text = base64.b64encode(json.dumps(settings).encode()).decode()
    metadata["asset.origin.resnet.config.json"] = text
    safetensors.torch.save_file(safetensors.torch.load(file.read_bytes()), file, metadata)

    done = command("export", file, "-o", tmp_path / "out", "--format=dense")
    assert "earlier release" in done.stderr
    assert json.loads((tmp_path / "out/config.json").read_text()) == settings


class OnXla:
    """Pickles as a tensor on that device does, in today's way or the older one."""

    def __init__(self, tensor, as_array):
        self.tensor, self.as_array = tensor, as_array

    def __reduce_ex__(self, protocol):
        rest = self.tensor.dtype, "xla:0", False
        if self.as_array:
            return torch._utils._rebuild_device_tensor_from_numpy, (self.tensor.numpy(), *rest)
        return torch._utils._rebuild_device_tensor_from_cpu_tensor, (self.tensor, *rest)


@pytest.mark.parametrize("as_array", [False, True])
@pytest.mark.parametrize(("protocol", "is_zip"), [(2, True), (4, True), (2, False)])
def test_tensors_from_xla_and_unsigned_ones_are_read(tmp_path, as_array, protocol, is_zip):
    tensors = {"a": torch.randn(3, 5), "b": torch.randn(4, 2).T, "c": torch.tensor(7)}
    counts = torch.from_numpy(np.array([1, 2**32 - 1], np.uint32))
    state = {name: OnXla(tensor, as_array) for name, tensor in tensors.items()} | {"d": counts}
    torch.save(
        state, tmp_path / "x.pt", pickle_protocol=protocol, _use_new_zipfile_serialization=is_zip
    )
    safetensors.torch.save_file({"d": counts}, tmp_path / "u")
    for name, wanted in (("x.pt", tensors), ("u", {})):
        command("export", tmp_path / name, "-o", tmp_path / "out.safetensors", "--format=dense")
        found = safetensors.torch.load_file(tmp_path / "out.safetensors")
        torch.testing.assert_close(found, wanted | {"d": counts.long()}, rtol=0, atol=0)
