"""What the library's operators will do, as nodes of the graph that is being rewritten."""

from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from shflbw._groups import Groups, find_groups
from shflbw.onnx._graph import DOMAIN, Array, Node

Window: TypeAlias = tuple[int, int, int, int]
"""A height, a width, a stride and a padding."""


class Normalization(NamedTuple):
    gain: Array
    bias: Array
    epsilon: float


@dataclass(eq=False, kw_only=True)
class Step(Node):
    op: str = f"{DOMAIN}.Step"
    window: Window | None = None
    """Only a step with one takes and gives images."""


@dataclass(eq=False, kw_only=True)
class Layer(Step):
    """norm(activation(x * weight^T + bias + residual)). Its inputs are x, and any residual."""

    parts: list[tuple[str, int]]
    """The name and the rows of each weight that is stacked in it."""
    weight: Array
    """[M, K] or [M, C, R, S]"""
    bias: Array
    activation: str = ""
    norm: Normalization | None = None

    in_int8: bool = False
    why_f32: str = ""
    balance: list[float] = field(default_factory=list)
    gives_bytes: bool = False
    output_balance: list[float] = field(default_factory=list)
    output_range: tuple[float, float] = (0, 0)

    def groups(self) -> Groups:
        return find_groups(self.weight.reshape(len(self.weight), -1))


@dataclass(eq=False, kw_only=True)
class Attention(Step):
    """Its inputs are the stacked queries, keys and values, and any mask."""

    heads: int
    scale: float


@dataclass(eq=False, kw_only=True)
class Norm(Step):
    norm: Normalization


@dataclass(eq=False, kw_only=True)
class MaxPool(Step):
    pass
