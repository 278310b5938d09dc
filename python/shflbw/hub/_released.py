"""A released model, as its own library loads, feeds and saves it."""

import json
import re
import shutil
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NoReturn

import torch
from torch import nn

from shflbw import InputError
from shflbw.hub._command import require_packages
from shflbw.torch._inputs import features_of

Tensors = dict[str, torch.Tensor]

_HEADS = (
    "(Model|ForMaskedLM|ForSequenceClassification|ForTokenClassification|ForQuestionAnswering"
    "|ForImageClassification|ForImageClassificationWithTeacher)"
)
_MOST_TOKENS = 512


def _refuse(name: str, kind: str) -> NoReturn:
    raise InputError(
        f"{name} is {kind}, but this command takes only text and image encoders. Load it "
        "yourself, and call shflbw.torch.compress(model, batches)"
    )


def _file_of(name: str, file: str) -> Path | None:
    if Path(name).is_dir():
        return Path(name, file) if Path(name, file).is_file() else None
    import huggingface_hub
    from huggingface_hub import errors

    try:
        return Path(huggingface_hub.hf_hub_download(name, file))
    except errors.EntryNotFoundError:
        return None
    except (errors.HfHubHTTPError, errors.HFValidationError) as error:
        cause = str(error).strip().splitlines()[0]
        raise InputError(f"{name} is no folder, and the hub does not give it: {cause}") from None


def _json_of(file: Path | None) -> Any:
    try:
        return json.loads(file.read_text("utf-8")) if file else {}
    except ValueError as error:
        raise InputError(f"{file} is not valid JSON: {error}") from None


def _tensors_of(features: Mapping[str, Any]) -> Tensors:
    return {name: value for name, value in features.items() if isinstance(value, torch.Tensor)}


class Released:
    library: str
    model: Any
    takes_pictures = False
    takes_pairs: bool | None = None
    """None if it takes single texts as well."""

    def prepare(self, examples: list[Any]) -> Tensors:
        """A batch of texts, of pairs of texts or of Pillow images, by the inputs' names."""
        raise NotImplementedError

    def arguments(self, inputs: Tensors) -> Any:
        """That batch as `compress` takes it."""
        return inputs

    def call(self, model: nn.Module, inputs: Tensors) -> Tensors:
        """The outputs by name, of the model or of a copy."""
        raise NotImplementedError

    def save(self, folder: Path) -> None:
        raise NotImplementedError


class _Transformers(Released):
    library = "transformers"

    def __init__(self, name: str, settings: Mapping[str, Any]) -> None:
        require_packages("transformers")
        import transformers

        architecture = (settings.get("architectures") or ["AutoModel"])[0]
        kind = getattr(transformers, architecture, None)
        if kind is None or settings.get("model_type") not in transformers.CONFIG_MAPPING:
            _refuse(name, f"a {architecture} with code of its own")
        config = transformers.AutoConfig.from_pretrained(name)
        bare = transformers.MODEL_MAPPING.get(type(config), None)
        self.takes_pictures = getattr(bare, "main_input_name", "") == "pixel_values"
        is_encoder = self.takes_pictures or type(config) in transformers.MODEL_FOR_MASKED_LM_MAPPING
        has_decoder = config.is_encoder_decoder or getattr(config, "is_decoder", False)
        if not is_encoder or has_decoder or not re.search(f"{_HEADS}$", architecture):
            _refuse(name, f"a {architecture}")
        self.model, loading = kind.from_pretrained(name, output_loading_info=True)
        self.model.float().eval()
        if missing := sorted(loading["missing_keys"]):
            warnings.warn(f"{name} lacks {', '.join(missing)}, which stay random", stacklevel=1)
        self.takes_pairs = architecture.endswith("ForQuestionAnswering") or None
        require_packages(*(("PIL",) if self.takes_pictures else ()))
        reader = "AutoImageProcessor" if self.takes_pictures else "AutoTokenizer"
        self._reader = getattr(transformers, reader).from_pretrained(name)

    def prepare(self, examples: list[Any]) -> Tensors:
        if self.takes_pictures:
            return _tensors_of(self._reader(examples, return_tensors="pt"))
        has_pairs = isinstance(examples[0], tuple)
        columns = map(list, zip(*examples, strict=True)) if has_pairs else [examples]
        positions = getattr(self.model.config, "max_position_embeddings", _MOST_TOKENS)
        most = min(self._reader.model_max_length, positions, _MOST_TOKENS)
        inputs = self._reader(
            *columns, padding=True, truncation=True, max_length=most, return_tensors="pt"
        )
        return _tensors_of(inputs)

    def call(self, model: nn.Module, inputs: Tensors) -> Tensors:
        return _tensors_of(model(**inputs))

    def save(self, folder: Path) -> None:
        self.model.save_pretrained(folder)
        self._reader.save_pretrained(folder)


class _SentenceTransformers(Released):
    library = "sentence-transformers"

    def __init__(self, name: str) -> None:
        require_packages("sentence_transformers")
        import sentence_transformers

        settings = _json_of(_file_of(name, "config_sentence_transformers.json"))
        kind = settings.get("model_type", "SentenceTransformer")
        if kind not in ("SentenceTransformer", "CrossEncoder"):
            _refuse(name, f"a {kind}")
        try:
            self.model = getattr(sentence_transformers, kind)(name, device="cpu").float().eval()
        except (ValueError, ImportError) as error:
            _refuse(name, f"not loaded by plain sentence-transformers ({error})")
        self.takes_pairs = kind == "CrossEncoder"

    def prepare(self, examples: list[Any]) -> Tensors:
        return _tensors_of(features_of(self.model, examples))

    def arguments(self, inputs: Tensors) -> Any:
        return (inputs,)

    def call(self, model: nn.Module, inputs: Tensors) -> Tensors:
        name = "scores" if self.takes_pairs else "sentence_embedding"
        return {name: model(dict(inputs))[name]}

    def save(self, folder: Path) -> None:
        self.model.save(str(folder), create_model_card=False)


class _Timm(Released):
    library = "timm"
    takes_pictures = True

    def __init__(self, name: str, config: Path) -> None:
        require_packages("timm", "PIL")
        import timm.data.config
        import timm.data.transforms_factory

        source = "local-dir" if Path(name).is_dir() else "hf-hub"
        self.model = timm.create_model(f"{source}:{name}", pretrained=True).eval()
        settings = timm.data.config.resolve_model_data_config(self.model)
        self._transform = timm.data.transforms_factory.create_transform(**settings)
        self._mode = "L" if settings["input_size"][0] == 1 else "RGB"
        self._config = config

    def prepare(self, examples: list[Any]) -> Tensors:
        pictures = [self._transform(picture.convert(self._mode)) for picture in examples]
        return {"pixel_values": torch.stack(pictures)}

    def arguments(self, inputs: Tensors) -> Any:
        return inputs["pixel_values"]

    def call(self, model: nn.Module, inputs: Tensors) -> Tensors:
        name = "logits" if self.model.num_classes else "features"
        return {name: model(inputs["pixel_values"])}

    def save(self, folder: Path) -> None:
        import safetensors.torch

        shutil.copyfile(self._config, folder / "config.json")
        state = {name: tensor.clone() for name, tensor in self.model.state_dict().items()}
        safetensors.torch.save_file(state, folder / "model.safetensors")


def load_released(name: str) -> Released:
    if _file_of(name, "modules.json"):
        return _SentenceTransformers(name)
    config = _file_of(name, "config.json")
    if config is None:
        _refuse(name, "without a config.json")
    settings = _json_of(config)
    return _Timm(name, config) if "architecture" in settings else _Transformers(name, settings)
