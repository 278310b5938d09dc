"""The steps of the command."""

import argparse
import os

import torch
from torch import nn

from shflbw import InputError
from shflbw.hub._command import WORK_FILE
from shflbw.hub._examples import read_batches, size_of
from shflbw.hub._page import Section, page
from shflbw.hub._released import Tensors, load_released
from shflbw.hub._serving import Called, Serving, write_onnx
from shflbw.torch import Report, compress
from shflbw.torch._batches import Batch, deep_copy, keep_back
from shflbw.torch._outputs import Comparison, Outputs
from shflbw.torch._progress import deferred_interrupt

_MOST_CHECKED_BATCHES = 64
_ONNX_FILE = "fast.onnx"


class _Check:
    """Compares models with the dense one, on examples that neither fitted nor chose the cut."""

    def __init__(self, dense: Called, batches: list[Tensors]) -> None:
        held = [Batch(dense, batch, number, False) for number, batch in enumerate(batches)]
        self._comparison = Comparison(Outputs(None), held, set(), None)
        self.examples = sum(map(size_of, batches))
        self.measure = "Likeness to the dense model"

    def likeness_of(self, model: nn.Module) -> str:
        likeness = self._comparison.likeness(model)
        if likeness is None:
            raise InputError("the result's outputs have other shapes than the dense model's")
        if likeness.agreement is None:
            self.measure = "Cosine to the dense model"
            return f"{likeness.cosine:.3f}"
        self.measure = "Top class as the dense model's"
        return f"{likeness.agreement:.1f}%"


def _outcome(report: Report, cut: Called, check: _Check) -> Section:
    row = ["This folder, in PyTorch", check.likeness_of(cut), f"{report.speedup:.2f}x dense f32"]
    notes = [
        f"The second column is from {check.examples} examples that chose nothing. It is no "
        "accuracy, so score the model on your task before you use it.",
        f"Speed is on {torch.get_num_threads()} of this machine's threads. PyTorch gains it only "
        "after shflbw.torch.accelerate(model).",
    ]
    return Section("What was lost and gained", [["Model", check.measure, "Speed"], row], notes)


def _add_serving(outcome: Section, serving: Serving, check: _Check) -> None:
    speedup = serving.peer_ms / serving.fast_ms
    outcome.rows += [
        [
            f"{_ONNX_FILE}, in ONNX Runtime",
            check.likeness_of(serving.fast),
            f"{speedup:.2f}x dense int8 ({serving.fast_ms:.1f} ms a batch)",
        ],
        [
            "Dense, in ONNX Runtime's int8",
            check.likeness_of(serving.peer),
            f"{serving.peer_ms:.1f} ms a batch",
        ],
    ]
    outcome.notes += [
        "ONNX Runtime gains it only once shflbw.onnx.library() is registered.",
        "The dense model has that runtime's default fusions, and not its transformer optimizer's.",
    ]


def _trials(report: Report, notes: list[str]) -> Section:
    rows = [
        [f"{t.sparsity:.1%}", f"{t.score:.2f}", f"{t.noise:.2f}", f"{t.speedup:.2f}x"]
        for t in report.trials
    ]
    heading = ["Multiply-adds removed", "Score, of 100", "Noise", "Speed-up in PyTorch"]
    # A budget's note starts with the same table, and ends with its verdict.
    verdicts = [note.splitlines()[-1] for note in report.notes]
    return Section("The cuts that were tried", [heading, *rows], notes + verdicts)


def _layers(title: str, report: Report, notes: list[str]) -> Section:
    rows = [
        [one.name, " x ".join(map(str, one.shape)), f"{one.sparsity:.1%}", one.action, one.reason]
        for one in report
    ]
    return Section(title, [["Weight", "Shape", "Sparsity", "Action", "Reason"], *rows], notes)


def run(arguments: argparse.Namespace) -> str:
    """Returns the summary."""
    if arguments.threads:
        torch.set_num_threads(arguments.threads)
    out = arguments.out
    released = load_released(arguments.name)
    batches, notes = read_batches(released, arguments.data, arguments.seed)
    out.mkdir(parents=True, exist_ok=True)
    if not os.access(out, os.W_OK):
        raise InputError(f"{out} cannot be written to; give -o another folder")
    fitted, checked = keep_back(batches, most=_MOST_CHECKED_BATCHES)
    dense, cut = Called(released, deep_copy(released.model)), Called(released, released.model)
    report = compress(
        released.model.to("cuda" if torch.cuda.is_available() else "cpu"),
        [released.arguments(batch) for batch in fitted],
        arguments.max_drop,
        sparsity=arguments.sparsity,
        steps=arguments.steps,
        vector=arguments.vector,
        seed=arguments.seed,
        work_file=out / WORK_FILE,
    )
    sections = [_trials(report, notes), _layers("The layers", report, [])]
    written = f"Wrote {out}, which {released.library} loads, with report.html"
    is_cut = report.sparsity > 0
    fault = None
    # The work file is gone, so from here on nothing may keep the results from being written.
    try:
        with deferred_interrupt():
            released.model.cpu()
            released.save(out)
            check = _Check(dense, checked)
            outcome = _outcome(report, cut, check)
    except KeyboardInterrupt:
        raise InputError(f"stopped after writing the model to {out}, without a report") from None
    if arguments.onnx and is_cut:
        try:
            serving = write_onnx(cut, dense, fitted, out / _ONNX_FILE)
            _add_serving(outcome, serving, check)
            sections.append(_layers(f"In {_ONNX_FILE}", serving.report, serving.report.notes))
            written += f" and {_ONNX_FILE}"
        except (Exception, KeyboardInterrupt) as error:  # The runtime's errors share no class.
            fault = str(error) or type(error).__name__
            (out / _ONNX_FILE).unlink(missing_ok=True)
    if not is_cut:
        outcome.notes = [
            "No cut was both within the budget and faster, so the model is dense, and there is no "
            "ONNX file. Allow a larger --max-drop, or give more --steps and more examples."
        ]
    title = f"{arguments.name}, cut by shflbw"
    (out / "report.html").write_text(page(title, [outcome, *sections]), "utf-8", "replace")
    if fault:
        raise InputError(f"{written}, but no ONNX file: {fault}")
    return "\n\n".join([sections[0].text(), outcome.text(), f"{written}."])
