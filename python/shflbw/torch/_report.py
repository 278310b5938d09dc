from collections.abc import Iterable
from dataclasses import dataclass
from math import prod


@dataclass(frozen=True)
class LayerReport:
    """What was done with one weight."""

    name: str
    shape: tuple[int, ...]
    sparsity: float
    action: str
    """"reconstructed", "cut by magnitude", a kernel such as "sparse avx2", or "left"."""
    reason: str = ""
    """Why it was left, or what to know about the result."""


class Report(list[LayerReport]):
    """An entry for each weight with two or more dimensions. It prints as a table."""

    def __init__(self, layers: Iterable[LayerReport] = (), notes: Iterable[str] = ()) -> None:
        super().__init__(layers)
        self.notes = list(notes)

    @property
    def left(self) -> list[LayerReport]:
        return [layer for layer in self if layer.action == "left"]

    @property
    def sparsity(self) -> float:
        """Over the weights that were not left."""
        done = [layer for layer in self if layer.action != "left"]
        pruned = sum(layer.sparsity * prod(layer.shape) for layer in done)
        return pruned / max(sum(prod(layer.shape) for layer in done), 1)

    def __repr__(self) -> str:
        rows = [("weight", "shape", "sparsity", "action")] + [
            (
                layer.name,
                "x".join(map(str, layer.shape)),
                f"{layer.sparsity:.1%}",
                f"{layer.action}: {layer.reason}" if layer.reason else layer.action,
            )
            for layer in self
        ]
        names, shapes = (max(len(row[column]) for row in rows) for column in (0, 1))
        lines = [f"{row[0]:<{names}}  {row[1]:>{shapes}}  {row[2]:>8}  {row[3]}" for row in rows]
        done = len(self) - len(self.left)
        total = f"{done} of {len(self)} weights, at {self.sparsity:.1%} sparsity"
        return "\n".join([*lines, total, *self.notes])
