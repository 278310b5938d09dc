"""The user's texts or pictures, as batches."""

import codecs
import gzip
import hashlib
import random
import warnings
import zlib
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from shflbw import InputError
from shflbw.hub._released import Released, Tensors
from shflbw.torch._batches import RECOVERY_LIMITS
from shflbw.torch._inputs import TEXTS_IN_A_BATCH

_PICTURES_IN_A_BATCH = 8
_MOST_PICTURES = 4096
_MOST_TEXTS = 65536
_FEWEST_EXAMPLES = 20
_OTHER_FILES = (".txt", ".csv", ".json", ".xml", ".db", ".md")


def _read_lines(file: Path) -> list[str]:
    data = file.read_bytes()
    try:
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{file} is damaged or cut short: {error}") from None
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{file}:{line}: this is not UTF-8 text; save the file as that") from None
    return [line.removesuffix("\r") for line in text.split("\n")]


def _read_texts(file: Path, takes_pairs: bool | None, notes: list[str]) -> list[Any]:
    if file.is_dir():
        raise InputError(f"{file} is a folder, but this model reads text; give a file of lines")
    if {".csv", ".json", ".jsonl", ".parquet"} & set(file.suffixes):
        raise InputError(f"{file}: give plain text, with one example on each line")
    lines = {number: line for number, line in enumerate(_read_lines(file), 1) if line.strip()}
    single = next((number for number, line in lines.items() if line.count("\t") != 1), None)
    if single is not None and takes_pairs:
        raise InputError(f"{file}:{single}: this model takes two texts, with a tab between them")
    if single is not None or not lines:
        return list(lines.values())
    pairs = [tuple(line.split("\t")) for line in lines.values()]
    if takes_pairs is False:
        notes.append("Each line has a tab, so it was read as two examples.")
        return [text for pair in pairs for text in pair]
    notes.append("Each line has a tab, so it was read as a pair of texts.")
    return pairs


def _list_pictures(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise InputError(f"{folder} is a file, but this model takes pictures; give their folder")
    files: list[Path] = []
    waiting, seen = [folder], set()
    while waiting:
        place = waiting.pop()
        if place.name.startswith((".", "__MACOSX")) and place != folder:
            continue
        if not place.is_dir():
            files += [] if place.suffix.lower() in _OTHER_FILES else [place]
        elif place.resolve() not in seen:
            seen.add(place.resolve())
            waiting += sorted(place.iterdir())
    return files


def _read_pictures(files: list[Path], notes: list[str]) -> Iterator[Any]:
    """Without copies, and without the files that cannot be read."""
    from PIL import Image

    unreadable, seen = [], set()
    for file in files:
        try:
            with Image.open(file) as opened:
                is_deep = opened.mode.startswith("I;16")  # Pillow's conversion would clip it.
                picture = opened.convert("I").point(lambda v: v / 256) if is_deep else opened
                picture = picture.convert("RGB")
        except (OSError, ValueError, Image.DecompressionBombError):
            unreadable.append(file)
            continue
        if (digest := hashlib.sha256(picture.tobytes()).digest()) not in seen:
            seen.add(digest)
            yield picture
    if unreadable:
        shown = ", ".join(map(str, unreadable[:5]))
        notes.append(f"{len(unreadable)} files are no readable pictures, such as {shown}.")
        warnings.warn(notes[-1], stacklevel=1)


def read_batches(released: Released, path: Path, seed: int) -> tuple[list[Tensors], list[str]]:
    """In a random order and without copies, with notes on what was chosen or left out."""
    notes: list[str] = []
    pictures = released.takes_pictures
    found = _list_pictures(path) if pictures else _read_texts(path, released.takes_pairs, notes)
    chosen = list(dict.fromkeys(found))
    random.Random(seed).shuffle(chosen)
    del chosen[_MOST_PICTURES if pictures else _MOST_TEXTS :]
    usual = _PICTURES_IN_A_BATCH if pictures else TEXTS_IN_A_BATCH
    size = min(max(len(chosen) // _FEWEST_EXAMPLES, 1), usual)
    examples = _read_pictures(chosen, notes) if pictures else iter(chosen)
    batches: list[Tensors] = []
    held_bytes = 0
    while held_bytes < RECOVERY_LIMITS.bytes and (some := list(islice(examples, size))):
        batches.append(released.prepare(some))
        held_bytes += sum(tensor.nbytes for tensor in batches[-1].values())
    count = sum(map(size_of, batches))
    if count < _FEWEST_EXAMPLES:
        raise InputError(
            f"{path} has only {count} different examples; give at least {_FEWEST_EXAMPLES}, and "
            "better a few thousand"
        )
    return batches, [f"{count} different examples were read, of {len(found)} in {path}.", *notes]


def size_of(batch: Tensors) -> int:
    return len(next(iter(batch.values())))
