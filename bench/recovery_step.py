#!/usr/bin/env python3
"""Times a training step of DistilBERT at 75%: on the sparse kernels, against dense PyTorch."""

import copy
import statistics

import torch
import transformers
from in_pytorch import Work, time_in_turns

import shflbw.torch
from shflbw import _engine
from shflbw.torch._batches import Batch
from shflbw.torch._outputs import Outputs
from shflbw.torch._recovery import Recovery

NAME = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
SHAPE = (16, 32)
RATE = 1e-6


def steps_of(
    dense: torch.nn.Module, sparse: torch.nn.Module, recovery: Recovery
) -> dict[str, Work]:
    """Both sides train the same parameters, with a fused Adam."""
    ids = torch.randint(1000, 20000, SHAPE)
    batch = Batch(sparse, ids, 0, sequence_first=False)
    student = copy.deepcopy(dense)
    learners = recovery.learners
    pruned = {layer.name for layer in learners.layers}
    trained = [
        parameter.requires_grad_()
        for name, parameter in student.named_parameters()
        if name in pruned or parameter.dim() == 1
    ]
    optimizer = torch.optim.Adam(trained, RATE, fused=True)

    def dense_step(target: torch.Tensor) -> None:
        torch.nn.functional.mse_loss(student(ids).logits, target).backward()
        optimizer.step()
        optimizer.zero_grad()

    def sparse_step(target: torch.Tensor) -> None:
        torch.nn.functional.mse_loss(sparse(ids).logits, target).backward()
        learners.update(RATE)

    def recovery_step() -> None:
        recovery.backward(batch)
        learners.update(RATE)

    zeros = torch.zeros(SHAPE[0], 2)
    return {
        "dense, alone": lambda: dense_step(zeros),
        "sparse, alone": lambda: sparse_step(zeros),
        "dense, with the dense model's pass": lambda: dense_step(dense(ids).logits + 1),
        "sparse, with the dense model's pass": recovery_step,
    }


def main() -> None:
    dense = transformers.AutoModelForSequenceClassification.from_pretrained(NAME)
    sparse = copy.deepcopy(dense.requires_grad_(False))
    shflbw.torch.prune(sparse, sparsity=0.75)
    recovery = Recovery(sparse, dense, Outputs(None))
    print("| Step | Threads | Dense, ms | Sparse, ms | Speed-up |\n|---|---|---|---|---|")
    with recovery.learners.learning():
        steps = steps_of(dense, sparse, recovery)
        for threads in (1, 2):
            torch.set_num_threads(threads)
            _engine.set_thread_count(threads)
            times = time_in_turns(steps, rounds=5)
            for kind in ("alone", "with the dense model's pass"):
                theirs, ours = times[f"dense, {kind}"], times[f"sparse, {kind}"]
                ratio = statistics.median(a / b for a, b in zip(theirs, ours, strict=True))
                cells = (f"{1000 * statistics.median(side):.0f}" for side in (theirs, ours))
                print(f"| {kind.capitalize()} | {threads} | {' | '.join(cells)} | {ratio:.2f}× |")


if __name__ == "__main__":
    main()
