"""Turns inputs as people have them into a model's arguments."""

import inspect
import itertools
import random
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import nn

from shflbw import InputError

TEXTS_IN_A_BATCH = 16
_MOST_NEW_TOKENS = 200
_DECODER_INPUTS = ("labels", "decoder_input_ids", "decoder_inputs_embeds")


def _library_class(model: nn.Module, name: str) -> bool:
    kinds = type(model).__mro__
    return any(
        k.__name__ == name and k.__module__.startswith("sentence_transformers") for k in kinds
    )


def _is_pair(value: object) -> bool:
    return _is_list_of_texts(value) and len(value) == 2  # type: ignore[arg-type]


def _is_list_of_texts(value: object) -> bool:
    return (
        isinstance(value, list | tuple) and bool(value) and all(isinstance(v, str) for v in value)
    )


def features_of(model: Any, texts: list[Any]) -> dict[str, Any]:
    """What a SentenceTransformer or a CrossEncoder is called with."""
    if not hasattr(model, "preprocess"):
        if _library_class(model, "CrossEncoder"):
            raise InputError("this CrossEncoder is too old: pip install -U sentence-transformers")
        return dict(model.tokenize(texts))
    prompt = (model.prompts or {}).get(model.default_prompt_name)
    return dict(model.preprocess(texts, prompt=prompt))


def tokenized(model: nn.Module, batches: Iterable[Any], most: int, seed: int) -> Iterator[Any]:
    """The batches. For sentence-transformers, texts become up to `most` of them."""
    takes_pairs = _library_class(model, "CrossEncoder")
    reads_text = takes_pairs or _library_class(model, "SentenceTransformer")

    def is_example(value: object) -> bool:
        return _is_pair(value) if takes_pairs else isinstance(value, str)

    items = iter(batches)
    for given in items:
        if reads_text and is_example(given):
            examples = [given, *itertools.islice(items, most * TEXTS_IN_A_BATCH)]
            random.Random(seed).shuffle(examples)
            # A few examples still make several batches, so that some can be kept back.
            size = min(max(len(examples) // 10, 1), TEXTS_IN_A_BATCH)
            groups = (examples[start : start + size] for start in range(0, len(examples), size))
            yield from tokenized(model, groups, most, seed)
        elif reads_text and isinstance(given, Mapping) and "input_ids" in given:
            yield (dict(given),)
        elif reads_text and isinstance(given, list | tuple) and all(map(is_example, given)):
            yield (features_of(model, list(given)),)
        elif takes_pairs and (isinstance(given, str) or _is_list_of_texts(given)):
            raise InputError("a CrossEncoder takes pairs of texts, such as (query, passage)")
        elif hasattr(model, "base_model_prefix") and (
            isinstance(given, str) or _is_list_of_texts(given)
        ):
            raise InputError(
                f"a {type(model).__name__} reads no text; give batches such as "
                'tokenizer(lines, padding=True, return_tensors="pt")'
            )
        else:
            yield given


def lacks_targets(model: nn.Module, arguments: Mapping[str, Any]) -> bool:
    """Whether it is an encoder-decoder of transformers, and the arguments are only sources."""
    config = getattr(model, "config", None)
    return (
        getattr(config, "is_encoder_decoder", False)
        and "decoder_input_ids" in inspect.signature(model.forward).parameters
        and all(arguments.get(name) is None for name in _DECODER_INPUTS)
    )


def _require_no_targets(model: nn.Module, sources: Mapping[str, torch.Tensor]) -> None:
    """BART's classifiers, for one, give the sources to their decoder too."""
    try:
        with torch.no_grad():
            model(**{name: tensor[:1] for name, tensor in sources.items()})
    except (ValueError, TypeError, AttributeError) as error:
        raise InputError(
            f"a {type(model).__name__} cannot write its own targets; add decoder_input_ids to "
            "each batch, or give the model with its head"
        ) from error


def write_targets(model: Any, sources: Mapping[str, Any]) -> dict[str, torch.Tensor]:
    """The decoder's arguments for what the model itself writes, greedily."""
    tensors = {n: v.to(model.device) for n, v in sources.items() if isinstance(v, torch.Tensor)}
    if not hasattr(model, "generate") or not model.can_generate():
        _require_no_targets(model, tensors)
        return {}
    limits = [_MOST_NEW_TOKENS]
    if "input_ids" in tensors:
        limits.append(2 * tensors["input_ids"].shape[1] + 8)
    for name in ("max_position_embeddings", "max_target_positions"):
        # A model may put a few tokens of its own first.
        limits += [max(size - 8, 2) for size in [getattr(model.config, name, None)] if size]
    with torch.no_grad():
        written = model.generate(
            **tensors,
            max_new_tokens=min(limits),
            num_beams=1,
            do_sample=False,
            return_dict_in_generate=True,
        )["sequences"][:, :-1].cpu()
    ends = model.generation_config.eos_token_id
    is_end = torch.isin(written, torch.tensor([] if ends is None else ends, device="cpu"))
    is_end[:, 0] = False  # BART starts with its end token.
    return {"decoder_input_ids": written, "decoder_attention_mask": (is_end.cumsum(1) == 0).long()}
