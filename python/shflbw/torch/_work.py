"""Where a call of `compress` stands, and the file that it resumes from."""

import hashlib
import json
import os
from dataclasses import astuple, dataclass, field
from pathlib import Path

import torch
from torch import nn

from shflbw import InputError, _engine
from shflbw.torch._batches import Batch
from shflbw.torch._report import Trial
from shflbw.torch._snapshot import Snapshot
from shflbw.torch._tensors import adopt, lend


def identity_of(model: nn.Module, batches: list[Batch], settings: object) -> str:
    """The same for a call that repeats an earlier one, in any process."""
    weights = [_engine.fingerprint(lend(weight.flatten())) for weight in model.parameters()]
    examples = [batch.fingerprints() for batch in batches]
    return hashlib.sha256(repr((weights, examples, settings)).encode()).hexdigest()[:16]


def usual_work_file(identity: str) -> Path:
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(cache, "shflbw", f"compress-{identity}.work")


@dataclass
class Work:
    identity: str
    prices: _engine.Prices = field(default_factory=_engine.Prices)
    trials: list[Trial] = field(default_factory=list)
    """Those that are finished."""
    best: Snapshot = field(default_factory=Snapshot)
    """Of the deepest trial that was allowed. It has no tensors until there is one."""
    step: int | None = None
    """The steps of recovery that the next trial has taken. None until its cut is made."""
    current: Snapshot = field(default_factory=Snapshot)
    learners: dict[str, torch.Tensor] = field(default_factory=dict)
    """With `current`, that trial's state as it was saved."""

    def write(self, file: Path) -> None:
        facts = {
            "identity": self.identity,
            "prices": self.prices.to_json(),
            "trials": list(map(astuple, self.trials)),
            "step": self.step,
        }
        text = torch.frombuffer(bytearray(json.dumps(facts).encode()), dtype=torch.uint8)
        tensors, masks = {"facts": lend(text, torch.uint8)}, {}
        for part, snapshot in (("best", self.best), ("current", self.current)):
            tensors |= {f"{part}/{name}": lend(t) for name, t in snapshot.tensors.items()}
            masks |= {f"{part}/{name}": mask for name, mask in snapshot.masks.items()}
        for key, tensor in self.learners.items():
            tensors[f"learners/{key}"] = lend(tensor)
            if mask := self.current.masks.get(key.partition("/")[2]):
                masks[f"learners/{key}"] = mask
        _engine.write_weights(file, tensors, masks, {})

    @classmethod
    def read(cls, file: Path, identity: str) -> "Work":
        capsules, masks, _ = _engine.read_weights(file)
        if "facts" not in capsules:
            raise InputError(f"{file} is not the saved work of compress; give another work_file")
        facts = json.loads(bytes(adopt(capsules.pop("facts")).tolist()))
        if facts["identity"] != identity:
            raise InputError(
                f"{file} holds the work of a call with another model, other batches, another score "
                "or other settings; repeat that call, or delete the file to start anew"
            )
        prices = _engine.Prices.from_json(facts["prices"], os.fspath(file))
        work = cls(identity, prices, [Trial(*row) for row in facts["trials"]], step=facts["step"])
        parts = {"best": work.best, "current": work.current, "learners": Snapshot(work.learners)}
        for key, capsule in capsules.items():
            part, _, name = key.partition("/")
            parts[part].tensors[name] = adopt(capsule)
            if key in masks:
                parts[part].masks[name] = masks[key]
        return work
