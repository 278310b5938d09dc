"""What the layers computed before the cut, to compare them with one after another."""

import contextlib
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from math import prod
from typing import NamedTuple

import torch
from torch import nn

from shflbw import _engine
from shflbw.torch._batches import Batch
from shflbw.torch._flow import Call, SumTap
from shflbw.torch._layers import Layer, pad_for_window, window_of
from shflbw.torch._survey import Usage, features_last, positions_of
from shflbw.torch._tensors import adopt, lend, tensors_in

_MOST_BATCHES_WITH_GRADIENTS = 16


class _LayersAreDone(BaseException):
    """Ends a forward pass early. A model's own `except Exception` lets it through."""


class _Sums(NamedTuple):
    """A call's sums [positions, M], at a sample of its positions."""

    output_shape: torch.Size
    positions: torch.Tensor
    values: torch.Tensor


@dataclass
class _Track:
    usage: Usage
    batches: int
    share: float
    squared_gradients: torch.Tensor
    room: float
    """In positions. Later batches may be larger than those that were surveyed."""
    sums: dict[Batch, list[_Sums]] = field(default_factory=dict)


def _rows_at(call: Call, tensor: torch.Tensor, positions: torch.Tensor) -> torch.Tensor:
    rows = features_last(call.module, tensor.detach())
    return rows.reshape(-1, rows.shape[-1])[positions].to("cpu", torch.float32)


def _sums_at(call: Call, residual: torch.Tensor | None, positions: torch.Tensor) -> torch.Tensor:
    sums = _rows_at(call, call.output, positions)
    return sums if residual is None else sums.add_(_rows_at(call, residual, positions))


def _probe(output: object, batch: Batch) -> tuple[torch.Tensor, torch.Tensor] | None:
    """The output that counts, and a random gradient for it that is zero on padding."""
    logits = (
        output.get("logits") if isinstance(output, Mapping) else getattr(output, "logits", None)
    )
    candidates = tensors_in([logits, output, getattr(output, "__dict__", None)])
    target = next((tensor for tensor in candidates if tensor.requires_grad and tensor.dim()), None)
    if target is None:
        return None
    has_logits = target is logits
    rows = target.detach().reshape(-1, target.shape[-1])
    real = batch.real_positions(target.shape[:-1])
    if real is None:
        real = torch.arange(len(rows), device="cpu")
    if has_logits and target.dim() in (2, 3) and target.shape[-1] > 1:
        noise = adopt(_engine.probe_gradient(lend(rows[real]), batch.number))
    else:
        generator = torch.Generator().manual_seed(batch.number)
        noise = torch.randn((len(real), rows.shape[1]), generator=generator, device="cpu")
    gradient = rows.new_zeros(rows.shape)
    gradient[real] = noise.to(rows)
    return target, gradient.view(target.shape)


class Recording:
    def __init__(self, usages: dict[Layer, Usage], batches: list[Batch]) -> None:
        sizes = [
            (layer.shape[0], prod(layer.shape[1:]), usage.positions_a_batch)
            for layer, usage in usages.items()
        ]
        self._tracks = {
            layer: _Track(
                usage,
                count,
                share,
                torch.zeros(layer.shape[0], dtype=torch.float64, device="cpu"),
                room=1.25 * share * count * usage.positions_a_batch,
            )
            for (layer, usage), (count, share) in zip(
                usages.items(), _engine.choose_samples(sizes, len(batches)), strict=True
            )
        }
        self.batches = batches[: max((track.batches for track in self._tracks.values()), default=0)]
        self.why_no_gradients = ""

    def record(self, after_batch: Callable[[int], None]) -> None:
        for index, batch in enumerate(self.batches):
            for track in self._tracks.values():
                if index < track.batches and track.room > 0:
                    track.sums[batch] = []
            wants_gradients = index < _MOST_BATCHES_WITH_GRADIENTS and not self.why_no_gradients
            with torch.set_grad_enabled(wants_gradients):
                self._record_batch(batch)
            after_batch(index + 1)

    def _record_batch(self, batch: Batch) -> None:
        def at_sum(call: Call, residual: torch.Tensor | None) -> None:
            track = self._tracks[call.layer]
            if batch in track.sums:
                positions = self._sample(call, batch, len(track.sums[batch]))
                values = _sums_at(call, residual, positions)
                track.sums[batch].append(_Sums(call.output.shape, positions, values))
                track.room -= len(positions)
            if call.output.requires_grad:
                module = call.module

                def add_squares(gradient: torch.Tensor) -> None:
                    rows = features_last(module, gradient).reshape(-1, len(track.squared_gradients))
                    track.squared_gradients += rows.float().square().sum(0).cpu()

                call.output.register_hook(add_squares)

        anchor = torch.zeros((), requires_grad=True) if torch.is_grad_enabled() else None
        tails = {layer: track.usage.tail for layer, track in self._tracks.items()}
        with SumTap(tails, at_sum, anchor).watching():
            output = batch.run()
        if anchor is None:
            return
        probe = _probe(output, batch)
        if probe is None:
            self.why_no_gradients = "the model's output has no gradient"
            return
        try:
            torch.autograd.grad(probe[0], anchor, probe[1], allow_unused=True)
        except RuntimeError as error:
            self.why_no_gradients = f"the backward pass failed ({str(error).splitlines()[0]})"

    def _sample(self, call: Call, batch: Batch, number: int) -> torch.Tensor:
        positions = positions_of(call, batch)
        share = self._tracks[call.layer].share
        return positions[
            adopt(_engine.sample_positions(len(positions), share, batch.number, number))
        ]

    def take_statistics(self, layers: list[Layer]) -> dict[Layer, _engine.Statistics]:
        """Runs the model as it is now up to the last of the layers, and frees their recordings."""
        statistics = {
            layer: _engine.Statistics(layer.shape[0], prod(layer.shape[1:])) for layer in layers
        }
        rerouted: set[Layer] = set()
        for batch in self.batches:
            rerouted |= self._compare(batch, statistics)
        for layer in layers:
            if layer in rerouted:
                statistics[layer].forget_drift()
            squares = self._tracks.pop(layer).squared_gradients
            if not self.why_no_gradients and 0 < squares.float().sum() < torch.inf:
                statistics[layer].weigh(squares.tolist())
        return statistics

    def _compare(self, batch: Batch, statistics: dict[Layer, _engine.Statistics]) -> set[Layer]:
        """Returns the layers that now get other tokens than they did, as an expert may."""
        recorded = {
            layer: sums for layer in statistics if (sums := self._tracks[layer].sums.get(batch))
        }
        expected = Counter({layer: len(sums) for layer, sums in recorded.items()})
        seen: Counter[Layer] = Counter()
        rerouted = set()

        def at_sum(call: Call, residual: torch.Tensor | None) -> None:
            number = seen[call.layer]
            seen[call.layer] += 1
            sums = recorded[call.layer]
            drift = None
            if number < len(sums) and sums[number].output_shape == call.output.shape:
                positions = sums[number].positions
                drift = lend(sums[number].values - _sums_at(call, residual, positions))
            else:
                rerouted.add(call.layer)
                positions = self._sample(call, batch, number)
            input = call.input.detach()
            if isinstance(call.module, nn.Conv2d):
                images = pad_for_window(call.module, input.reshape(-1, *input.shape[-3:]))
                input = images.movedim(1, -1)
            if len(positions):
                window = window_of(call.module)
                statistics[call.layer].add(lend(input), window, lend(positions, torch.int64), drift)
            if seen == expected:
                raise _LayersAreDone

        if recorded:
            tap = SumTap({layer: self._tracks[layer].usage.tail for layer in recorded}, at_sum)
            with contextlib.suppress(_LayersAreDone), torch.no_grad(), tap.watching():
                batch.run()
        return rerouted
