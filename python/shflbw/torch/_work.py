"""Where a call of `compress` stands, and the file that it resumes from."""

import hashlib
import json
import math
import os
import warnings
from dataclasses import astuple
from pathlib import Path

import torch
from torch import nn

from shflbw import InputError, _engine
from shflbw.torch._report import Trial
from shflbw.torch._snapshot import Snapshot
from shflbw.torch._tensors import adopt, lend


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:12]


def identity_of(model: nn.Module, settings: object, examples: set[int]) -> str:
    """The same for a call that repeats an earlier one, in any process and any order of examples."""
    weights = [_engine.fingerprint(lend(weight.flatten())) for weight in model.parameters()]
    return f"{_digest((weights, settings))}-{_digest(sorted(examples))}"


def _file_in_cache(identity: str) -> Path:
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "shflbw")
    file = folder / f"{identity}.work"
    for other in folder.glob(f"{identity.partition('-')[0]}-*.work"):
        if other != file:
            warnings.warn(
                f"{other} holds the work of this call on other examples, so it is not resumed. "
                "Delete it, or seed your loader so that it gives the same ones again",
                stacklevel=1,
            )
    return file


class Work:
    """It starts as the file says, if that exists."""

    def __init__(self, identity: str, file: str | os.PathLike[str] | None) -> None:
        self.file = _file_in_cache(identity) if file is None else Path(file)
        self.is_resumed = self.file.exists()
        self.fitted: set[int] = set()
        """The fingerprints of all the examples that have been fitted, or may be."""
        self.prices = _engine.Prices()
        self.trials: list[Trial] = []
        """Those that are finished."""
        self.best = Snapshot()
        """Of the deepest trial that was allowed. It has no tensors until there is one."""
        self.step: int | None = None
        """The steps of recovery that the next trial has taken. None until its cut is made."""
        self.current = Snapshot()
        self.learners: dict[str, torch.Tensor] = {}
        """With `current`, that trial's state as it was saved."""
        self._identity = identity
        self._dense_score: float | None = None
        self._can_save = True
        if self.is_resumed:
            self._read()

    def settle_dense_score(self, measured: float) -> float:
        """The first that was measured, since rounding must not change a verdict on a trial."""
        if self._dense_score is None:
            self._dense_score = measured
        if not math.isclose(self._dense_score, measured, rel_tol=0.005, abs_tol=1e-6):
            self._refuse(f"a dense score of {self._dense_score:.4g}, not {measured:.4g}")
        return self._dense_score

    def _refuse(self, difference: str) -> None:
        raise InputError(
            f"{self.file} holds the work of a call with {difference}; repeat that call, or delete "
            "the file to start anew"
        )

    def save(self) -> None:
        facts = {
            "identity": self._identity,
            "dense_score": self._dense_score,
            "fitted": list(self.fitted),
            "prices": self.prices.to_json(),
            "trials": list(map(astuple, self.trials)),
            "step": self.step,
        }
        text = torch.frombuffer(bytearray(json.dumps(facts).encode()), dtype=torch.uint8)
        tensors = {"facts": lend(text, torch.uint8)}
        masks: dict[str, _engine.Mask] = {}
        for part, snapshot in (("best", self.best), ("current", self.current)):
            tensors |= {f"{part}/{name}": lend(t) for name, t in snapshot.tensors.items()}
            masks |= {f"{part}/{name}": mask for name, mask in snapshot.masks.items()}
        for key, tensor in self.learners.items():
            tensors[f"learners/{key}"] = lend(tensor)
            if mask := self.current.masks.get(key.partition("/")[2]):
                masks[f"learners/{key}"] = mask
        try:
            if self._can_save:
                _engine.write_weights(self.file, tensors, masks, {}, {}, False)
        except (InputError, OSError, RuntimeError) as error:
            warnings.warn(f"the work goes on, but cannot be saved: {error}", stacklevel=1)
            self._can_save = False

    def discard(self) -> None:
        if self.file.is_file():
            self.file.unlink()

    def _read(self) -> None:
        capsules, masks, *_ = _engine.read_weights(self.file)
        if "facts" not in capsules:
            raise InputError(f"{self.file} is not the work of compress; give another work_file")
        facts = json.loads(bytes(adopt(capsules.pop("facts")).tolist()))
        if facts["identity"] != self._identity:
            self._refuse("another model, other examples or other settings")
        self._dense_score, self.step = facts["dense_score"], facts["step"]
        self.fitted = set(facts["fitted"])
        self.prices = _engine.Prices.from_json(facts["prices"], os.fspath(self.file))
        self.trials = [Trial(*row) for row in facts["trials"]]
        parts = {"best": self.best, "current": self.current, "learners": Snapshot(self.learners)}
        for key, capsule in capsules.items():
            part, _, name = key.partition("/")
            parts[part].tensors[name] = adopt(capsule)
            if key in masks:
                parts[part].masks[name] = masks[key]
