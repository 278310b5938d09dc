"""shflbw's own model files, on the CPU."""

import os
import warnings
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple, get_args

from shflbw._errors import InputError
from shflbw._openmp import share_with_pytorch

Weights = Literal["f32", "f16", "int8"]


def _prepare_loading(weights: Weights, threads: int | None) -> None:
    if weights not in get_args(Weights):
        raise InputError(f"weights must be 'f32', 'f16' or 'int8', not {weights!r}")
    if threads is not None and threads < 1:
        raise InputError(f"threads must be at least 1, not {threads}")
    share_with_pytorch()


class Translator:
    """A Transformer or GNMT with its tokenizer. Threads may share it, and take turns."""

    def __init__(
        self, file: str | os.PathLike[str], weights: Weights = "f32", threads: int | None = None
    ) -> None:
        _prepare_loading(weights, threads)
        # Only now, since its libraries take a while to load.
        from shflbw import _models

        self._model = _models.Translator(file, weights, threads or 0)

    def translate(self, lines: Iterable[str], beam: int | None = None) -> list[str]:
        """A line for each line, as `shflbw translate` gives them, by default with the model's beam.

        A line that is too long is cut, with a warning. Ctrl-C stops it between two batches.
        """
        if isinstance(lines, str):
            raise InputError("translate takes a list of lines; put a single one in brackets")
        lines = list(lines)
        for index, line in enumerate(lines):
            if not isinstance(line, str):
                raise InputError(f"lines[{index}] must be a str, not {line!r}")
        translations, log = self._model.translate(lines, beam or 0)
        for line in log.splitlines():
            warnings.warn(line.removeprefix("warning: "), stacklevel=2)
        return translations


class Prediction(NamedTuple):
    label: int
    name: str
    probability: float


class Classifier:
    """A ResNet with its preprocessing and class names. Threads may share it, and take turns."""

    def __init__(
        self, file: str | os.PathLike[str], weights: Weights = "f32", threads: int | None = None
    ) -> None:
        _prepare_loading(weights, threads)
        from shflbw import _models

        self._model = _models.Classifier(file, weights, threads or 0)

    def classify(self, image: str | os.PathLike[str] | Any, top: int = 5) -> list[Prediction]:
        """The `top` likeliest classes, likeliest first, as `shflbw classify` gives them.

        `image` is a file, a Pillow image, or a NumPy array of uint8 [height, width, 3] in RGB.
        """
        if isinstance(image, str | os.PathLike):
            found = self._model.classify_file(top, image)
        else:
            found = self._model.classify_pixels(top, *_rgb_pixels(image))
        return [Prediction(*prediction) for prediction in found]


def _rgb_pixels(image: Any) -> tuple[bytes, int, int]:
    """The bytes, the height and the width."""
    if hasattr(image, "getbands"):
        if image.mode in ("I", "F"):
            raise InputError(f"an image of mode {image.mode} has no fixed range; convert it to RGB")
        if image.mode.startswith("I;16"):  # Pillow's conversion would clip it at 255.
            image = image.convert("I").point(lambda value: value / 256)
        return image.convert("RGB").tobytes(), image.height, image.width
    advice = "give a file, a Pillow image, or a NumPy array of uint8 [height, width, 3]"
    try:
        pixels = memoryview(image)
    except TypeError:
        raise InputError(f"a {type(image).__name__} is not an image; {advice}") from None
    shape = pixels.shape or ()
    if pixels.format != "B" or len(shape) != 3 or shape[2] != 3:
        raise InputError(f"the image is {list(shape)} of type '{pixels.format}'; {advice}")
    return pixels.tobytes(), shape[0], shape[1]
