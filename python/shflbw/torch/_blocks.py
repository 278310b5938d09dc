"""Lets a pass skip the blocks of a model that are already cut.

The model's own `forward` still runs, since only it knows how the blocks fit together. A block that
an earlier pass has finished returns at once, with the output that it gave then. Only the outputs
that later code reads are kept; one traced pass tells which those are.
"""

import contextlib
import functools
import itertools
import types
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from math import inf, isclose
from typing import Any

import torch
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree
from torch.utils.weak import WeakIdKeyDictionary

from shflbw import _engine
from shflbw.torch._batches import Batch
from shflbw.torch._layers import Layer
from shflbw.torch._products import all_modules
from shflbw.torch._tensors import METADATA_FUNCTIONS, Hollow, tensors_in, version_of

_Forward = Callable[[], Any]
_BlockCall = functools.partial[Any]
_Around = Callable[[nn.Module, _BlockCall], Any]
_CONTAINERS = nn.Sequential | nn.ModuleList | nn.ModuleDict
_PLAIN_VALUES = torch.Tensor | int | float | str | None


class _CannotSkip(BaseException):
    """The batch takes another path than the traced one."""


class _Reached(BaseException):
    """Ends a pass at the step that it was to check."""


class _Dropped(Hollow):
    """Stands for an output that was not kept."""

    @classmethod
    def fault(cls) -> BaseException:
        return _CannotSkip()


def find_blocks(model: nn.Module, layers: Iterable[Layer]) -> dict[nn.Module, set[Layer]]:
    """Divides a model into modules that hold few of its layers each."""
    layer_of: dict[nn.Module, Layer] = {
        module: layer for layer in layers for module in layer.modules
    }
    most_layers = max(12, len(layer_of) // 4)
    blocks = {}
    waiting = list(model.children())
    while waiting:
        module = waiting.pop()
        own = {layer_of[part] for part in all_modules(module) if part in layer_of}
        if isinstance(module, _CONTAINERS) or len(own) > most_layers:
            waiting.extend(module.children())
        else:
            blocks[module] = own
    return blocks


def _holdings(block: nn.Module, call: _BlockCall) -> list[object]:
    """What a block could store a value in: its attributes, and containers that it is given."""
    holders = [vars(part) for part in block.modules()], [part._buffers for part in block.modules()]
    values = [value for holder in itertools.chain(*holders) for value in holder.values()]
    values += [*call.args, *call.keywords.values()]
    inside = (
        v.values() if isinstance(v, dict) else v for v in values if isinstance(v, list | dict)
    )
    return [*values, *itertools.chain(*inside)]


def _checksum(output: object) -> float:
    with torch._C.DisableTorchFunction():
        tensors = [t for t in tensors_in(output) if t.layout == torch.strided and not t.is_nested]
        return sum(tensor.float().abs().nan_to_num(0, 0, 0).sum().item() for tensor in tensors)


@dataclass
class _Step:
    """One call of a block in the traced pass."""

    block: nn.Module
    last_reads: list[float] = field(default_factory=list)
    """For each leaf of its output, the last step that reads it; inf for code between blocks."""
    must_run: bool = False
    """Whether it does more than return its output, such as leave a value for later code."""
    checksum: float = 0


class _Tracer(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.steps: list[_Step] = []
        self._is_in_block = False
        # For each tensor, the step that made it and, if it is one, which leaf of its output it is.
        self._makers = WeakIdKeyDictionary()
        self._reads: list[tuple[int, int, int | None]] = []

    def run_block(self, block: nn.Module, forward: _BlockCall) -> Any:
        self.steps.append(step := _Step(block))
        random_state = torch.get_rng_state()
        held = _holdings(block, forward)
        self._is_in_block = True
        output = forward()
        step.checksum = _checksum(output)
        step.must_run |= list(map(id, held)) != list(map(id, _holdings(block, forward)))
        leaves = _pytree.tree_leaves(output)
        self._note_reads(tensors_in(leaves))
        self._is_in_block = False
        step.last_reads = [-1] * len(leaves)
        step.must_run |= not all(isinstance(leaf, _PLAIN_VALUES) for leaf in leaves)
        step.must_run |= not torch.equal(random_state, torch.get_rng_state())
        for number, leaf in enumerate(leaves):
            if isinstance(leaf, torch.Tensor):
                self._makers[leaf] = len(self.steps) - 1, number
        return output

    def _note_reads(self, tensors: Iterable[torch.Tensor]) -> None:
        reader = len(self.steps) - 1 if self._is_in_block else None
        for maker, leaf in filter(None, map(self._makers.get, tensors)):
            if maker != reader and leaf is None:
                self.steps[maker].must_run = True
            elif maker != reader:
                self._reads.append((maker, leaf, reader))

    def __torch_function__(
        self, function: Any, kinds: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        used = list(tensors_in((args, kwargs)))
        versions = [version_of(tensor) for tensor in used]
        result = function(*args, **(kwargs or {}))
        made = list(tensors_in(result))
        if made or getattr(function, "__name__", "") not in METADATA_FUNCTIONS:
            self._note_reads(used)
        if self._is_in_block:
            own = len(self.steps) - 1, None
            # A tensor that it changes in place must be among its outputs, or not be read again.
            changed = [t for t, old in zip(used, versions, strict=True) if version_of(t) != old]
            for tensor in changed + [t for t in made if all(t is not old for old in used)]:
                self._makers[tensor] = own
        return result

    def finish(self) -> list[_Step]:
        for maker, leaf, reader in self._reads:
            always_runs = reader is None or self.steps[reader].must_run
            reads = self.steps[maker].last_reads
            reads[leaf] = max(reads[leaf], inf if always_runs or reader is None else reader)
        return self.steps


@dataclass
class _Place:
    """How far one batch has come."""

    outputs: list[Any] = field(default_factory=list)
    """Of the first so many steps."""
    sizes: dict[int, int] = field(default_factory=dict)
    """The bytes of those outputs that still have values."""
    layers: set[Layer] = field(default_factory=set)


def _copied(leaf: object) -> object:
    """The model may change a tensor in place."""
    is_kept = isinstance(leaf, torch.Tensor) and not isinstance(leaf, _Dropped)
    return leaf.clone() if is_kept else leaf  # type: ignore[attr-defined]


def _kept_after(step: _Step, output: Any, steps_done: int) -> tuple[Any, int]:
    """The output without the leaves that no later step reads, and the bytes of the rest."""
    leaves, structure = _pytree.tree_flatten(output)
    if len(leaves) != len(step.last_reads):
        raise _CannotSkip
    size = 0
    for number, leaf in enumerate(leaves):
        if not isinstance(leaf, torch.Tensor) or isinstance(leaf, _Dropped):
            continue
        if step.last_reads[number] >= steps_done or leaf.is_nested:
            size += leaf.nbytes
        else:
            leaves[number] = _Dropped.like(leaf)
    return _pytree.tree_unflatten(leaves, structure), size


class BlockCache:
    def __init__(self, model: nn.Module, layers: Iterable[Layer]) -> None:
        self._layers_of = find_blocks(model, layers)
        self._steps: list[_Step] | None = None
        self._places: dict[Batch, _Place] = {}
        self._bytes = 0
        self._is_keeping = False
        self._around: _Around | None = None

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        own_forwards = {block: vars(block).get("forward") for block in self._layers_of}
        try:
            for block, own in own_forwards.items():
                vars(block)["forward"] = self._wrapped(block, own)
            yield
        finally:
            for block, own in own_forwards.items():
                vars(block).pop("forward", None)
                if own is not None:
                    vars(block)["forward"] = own

    def _wrapped(self, block: nn.Module, own: Callable[..., Any] | None) -> Callable[..., Any]:
        @functools.wraps(block.forward)
        def forward(*args: Any, **kwargs: Any) -> Any:
            # A layer changes its class when it gets a kernel.
            method = own or types.MethodType(type(block).forward, block)
            around, self._around = self._around, None
            try:
                if around is None:
                    return method(*args, **kwargs)
                return around(block, functools.partial(method, *args, **kwargs))
            finally:
                self._around = around

        return forward

    def _run_with(self, around: _Around, run: _Forward) -> None:
        self._around = around
        try:
            run()
        finally:
            self._around = None

    def trace(self, batch: Batch) -> None:
        """Learns the steps, once. If skipping them would change a value, none is ever skipped."""
        if self._steps is not None:
            return
        with _Tracer() as tracer:
            self._run_with(tracer.run_block, batch.run)
        self._steps = tracer.finish()
        skippable = [number for number, step in enumerate(self._steps) if not step.must_run]
        checked = sorted({*skippable, *range(len(self._steps))[-1:]})
        if not all(self._replays(batch, number) for number in checked):
            self._steps = []
        self.forget()

    def _replays(self, batch: Batch, last: int) -> bool:
        """Whether a step gives what it gave in the trace, when those before it are skipped."""
        assert self._steps is not None
        place = self._places.setdefault(batch, _Place())
        numbers = itertools.count()
        self._is_keeping = True

        def around(block: nn.Module, forward: _BlockCall) -> Any:
            output = self._run_step(place, number := next(numbers), block, forward, set())
            if number == last:
                raise _Reached(_checksum(output))
            return output

        with contextlib.suppress(_CannotSkip, Exception):
            try:
                self._run_with(around, batch.run)
            except _Reached as reached:
                return isclose(reached.args[0], self._steps[last].checksum, rel_tol=1e-5)
        return False

    def stop_keeping(self) -> None:
        """A layer that is about to change has run, so this pass keeps nothing more."""
        self._is_keeping = False

    def forget(self, layer: Layer | None = None) -> None:
        """Drops the outputs that depend on a layer, or all."""
        for batch, place in list(self._places.items()):
            if layer is None or layer in place.layers:
                self._bytes -= sum(self._places.pop(batch).sizes.values())

    def run(self, batch: Batch, watched: set[Layer], run: _Forward) -> None:
        """Calls `run`, a pass over the batch; again if no block can be skipped after all."""
        if batch in self._places:
            for layer in watched & self._places[batch].layers:
                self.forget(layer)
        place = self._places.setdefault(batch, _Place())
        numbers = itertools.count()
        self._is_keeping = True

        def around(block: nn.Module, forward: _BlockCall) -> Any:
            return self._run_step(place, next(numbers), block, forward, watched)

        try:
            self._run_with(around, run)
        except _CannotSkip:
            self._steps = []
            self.forget()
            run()

    def _run_step(
        self, place: _Place, number: int, block: nn.Module, forward: _BlockCall, watched: set[Layer]
    ) -> Any:
        steps = self._steps or []
        is_as_traced = number < len(steps) and steps[number].block is block
        if number < len(place.outputs):
            if not is_as_traced:
                raise _CannotSkip
            if steps[number].must_run:
                return forward()
            return _pytree.tree_map(_copied, place.outputs[number])
        output = forward()
        self._is_keeping &= is_as_traced and watched.isdisjoint(self._layers_of[block])
        if self._is_keeping:
            self._keep(place, steps, None if steps[number].must_run else output)
        return output

    def _keep(self, place: _Place, steps: list[_Step], output: Any) -> None:
        number = len(place.outputs)
        held = {earlier: place.outputs[earlier] for earlier in place.sizes}
        if output is not None:
            held[number] = _pytree.tree_map(_copied, output)
        kept = {made: _kept_after(steps[made], held[made], number + 1) for made in held}
        sizes = {made: size for made, (_, size) in kept.items() if size}
        growth = sum(sizes.values()) - sum(place.sizes.values())
        if self._bytes + growth > _engine.BLOCK_INPUT_BYTES:
            self._is_keeping = False
            return
        self._bytes += growth
        place.outputs.append(None)
        for made, (rest, _) in kept.items():
            place.outputs[made] = rest
        place.sizes = sizes
        place.layers |= self._layers_of[steps[number].block]
