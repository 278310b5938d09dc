import os

class Translator:
    def __init__(self, file: str | os.PathLike[str], weights: str, threads: int, /) -> None: ...
    def translate(self, lines: list[str], beam: int, /) -> tuple[list[str], str]:
        """The translations, and the warnings as lines of text."""

class Classifier:
    def __init__(self, file: str | os.PathLike[str], weights: str, threads: int, /) -> None: ...
    def classify_file(
        self, top: int, file: str | os.PathLike[str], /
    ) -> list[tuple[int, str, float]]: ...
    def classify_pixels(
        self, top: int, pixels: bytes, height: int, width: int, /
    ) -> list[tuple[int, str, float]]: ...
