from collections.abc import Iterable
from dataclasses import dataclass
from math import prod

from shflbw import _engine


@dataclass(frozen=True)
class LayerReport:
    """What was done with one weight."""

    name: str
    shape: tuple[int, ...]
    sparsity: float
    action: str
    """"reconstructed", "cut by magnitude", "recovered", "masked", "left" or a kernel."""
    reason: str = ""
    """Why it was left, or what to know about the result."""
    error: float | None = None
    """Of a reconstruction: the root mean square of what its outputs lost, over that of all."""


@dataclass(frozen=True)
class Trial:
    """One cut that `compress` has tried."""

    sparsity: float
    """The share of the pruned layers' multiply-adds that went."""
    score: float
    noise: float
    """The standard error of the score's change."""
    speedup: float

    def for_engine(self) -> _engine.Trial:
        return _engine.Trial(self.sparsity, self.score, self.noise, self.speedup)


class Report(list[LayerReport]):
    """An entry for each weight with two or more dimensions. It prints as a table."""

    def __init__(self, layers: Iterable[LayerReport] = (), notes: Iterable[str] = ()) -> None:
        super().__init__(layers)
        self.notes = list(notes)
        self.agreement: float | None = None
        """How often, in percent, the cut model's top class or token is the dense model's."""
        self.cosine: float | None = None
        """For a model without logits: the mean cosine of its outputs to the dense model's."""
        self.trials: list[Trial] = []
        self.dense_score: float | None = None
        self.score: float | None = None
        self.speedup: float | None = None
        """These four come from `compress`. The last two are of the model that it has left."""

    @property
    def left(self) -> list[LayerReport]:
        return [layer for layer in self if layer.action == "left"]

    @property
    def sparsity(self) -> float:
        """Over the weights that were not left."""
        done = [layer for layer in self if layer.action != "left"]
        pruned = sum(layer.sparsity * prod(layer.shape) for layer in done)
        return pruned / max(sum(prod(layer.shape) for layer in done), 1)

    @property
    def model_sparsity(self) -> float:
        """Over all the weights, embeddings too."""
        pruned = sum(layer.sparsity * prod(layer.shape) for layer in self)
        return pruned / max(sum(prod(layer.shape) for layer in self), 1)

    def __repr__(self) -> str:
        rows = [("weight", "shape", "sparsity", "error", "action")] + [
            (
                layer.name,
                "x".join(map(str, layer.shape)),
                f"{layer.sparsity:.1%}",
                "" if layer.error is None else f"{layer.error:.3f}",
                f"{layer.action}: {layer.reason}" if layer.reason else layer.action,
            )
            for layer in self
        ]
        names, shapes = (max(len(row[column]) for row in rows) for column in (0, 1))
        has_errors = any(layer.error is not None for layer in self)
        lines = [
            f"{name:<{names}}  {shape:>{shapes}}  {sparsity:>8}  "
            + (f"{error:>5}  {action}" if has_errors else action)
            for name, shape, sparsity, error, action in rows
        ]
        done = len(self) - len(self.left)
        total = (
            f"{done} of {len(self)} weights, at {self.sparsity:.1%} sparsity; "
            f"{self.model_sparsity:.1%} of the whole model"
        )
        return "\n".join([*lines, total, *self.notes])
