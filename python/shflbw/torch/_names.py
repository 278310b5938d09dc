"""Matches the names in a file to those of a model that was wrapped, or named, in another way."""

import itertools
import re
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import torch
from torch import nn


@dataclass
class Match:
    names: dict[str, str]
    """From the file's to the model's. It keeps a name that the model does not have."""
    outside: list[str]
    """Those of the file that belong to a model around this one, such as a head."""


def _plain(name: str) -> str:
    """Without what DataParallel and torch.compile add, and with today's names for a norm."""
    name = re.sub(r"(^|(?<=\.))((module|_orig_mod)\.)+", "", name)
    return re.sub(r"Norm\.beta$", "Norm.bias", re.sub(r"Norm\.gamma$", "Norm.weight", name))


def _prefixes(names: Iterable[str]) -> list[str]:
    """None, and then each that most of the names have."""
    names = list(names)
    counts = Counter(name[: dot.end()] for name in names for dot in re.finditer(r"\.", name))
    return ["", *(prefix for prefix, count in counts.items() if 2 * count > len(names))]


def _checkpoint_names(model: nn.Module, state: Mapping[str, torch.Tensor]) -> dict[str, str]:
    """By each name in `state`, the one that transformers has for it in its files."""
    revert = getattr(
        sys.modules.get("transformers.core_model_loading"), "revert_weight_conversion", None
    )
    names = {name: name for name in state}
    path, inner = next(
        (
            (path, part)
            for path, part in model.named_modules()
            if hasattr(part, "base_model_prefix")
        ),
        ("", None),
    )
    if revert is None or inner is None:
        return names
    prefix = f"{path}." if path else ""
    own = {name.removeprefix(prefix): t for name, t in state.items() if name.startswith(prefix)}
    names_by_tensor = {id(tensor): prefix + name for name, tensor in own.items()}
    for saved, tensor in revert(inner, own).items():
        if id(tensor) in names_by_tensor:
            names[names_by_tensor[id(tensor)]] = prefix + saved
    return names


def _matches(stored: Mapping[str, str], wanted: Mapping[str, str]) -> Iterator[Match]:
    """Each maps its side's own names to those that are compared."""
    theirs = {name: _plain(compared) for name, compared in stored.items()}
    ours = {_plain(compared): name for name, compared in wanted.items()}
    for taken, given in itertools.product(_prefixes(theirs.values()), _prefixes(ours)):
        inside = {
            name: given + c[len(taken) :] for name, c in theirs.items() if c.startswith(taken)
        }
        names = {name: ours.get(compared, name) for name, compared in inside.items()}
        if len(set(names.values())) == len(names):
            yield Match(names, [name for name in theirs if name not in inside])


def is_unsaved_buffer(model: nn.Module, name: str) -> bool:
    """Whether older files hold it, though today's models make it by themselves."""
    patterns = [r"\.position_ids$"]
    for module in model.modules():
        patterns += getattr(module, "_keys_to_ignore_on_load_unexpected", None) or ()
    return any(re.search(pattern, name) for pattern in patterns)


def match_names(
    model: nn.Module,
    state: Mapping[str, torch.Tensor],
    stored: Iterable[str],
    original: Mapping[str, str],
) -> Match:
    """The way that fits most names. `original` has those that imported tensors came with."""
    as_stored = {name: name for name in stored}
    if as_stored.keys() <= state.keys():
        return Match(as_stored, [])
    file_namings = [as_stored, {name: original.get(name, name) for name in as_stored}]
    model_namings = [{name: name for name in state}, _checkpoint_names(model, state)]
    ways = itertools.starmap(_matches, itertools.product(file_namings, model_namings))
    return max(
        itertools.chain([Match(as_stored, [])], *ways),
        key=lambda match: sum(name in state for name in match.names.values()),
    )
