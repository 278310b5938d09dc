#!/usr/bin/env python3
"""Times generation at 50% in int8 against PyTorch's quantize_dynamic, in turns.

The masks are by magnitude, and both sides are made to write the same number of tokens.
"""

import argparse
import copy
import functools
import statistics
import warnings
from typing import Any

import torch
import transformers
from in_pytorch import Work, time_in_turns

import shflbw.torch

NEW_TOKENS = 32
MODELS = {
    "google-t5/t5-small": "AutoModelForSeq2SeqLM",
    "HuggingFaceTB/SmolLM2-135M": "AutoModelForCausalLM",
    "openai/whisper-tiny": "AutoModelForSpeechSeq2Seq",
}


def generation(model: Any) -> Work:
    inputs: dict[str, Any] = {"input_ids": torch.arange(1000, 1032)[None]}
    if model.main_input_name == "input_features":
        inputs = {"input_features": torch.linspace(-1, 1, 240000).view(1, 80, -1), "language": "en"}
    lengths = {"min_new_tokens": NEW_TOKENS, "max_new_tokens": NEW_TOKENS}
    # Without it, Whisper would go on with further segments if it wrote a timestamp.
    once = {"force_unique_generate_call": True} if "language" in inputs else {}
    return functools.partial(model.generate, **inputs, **lengths, **once, do_sample=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--rounds", type=int, default=7)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")

    print("| Model | Threads | `quantize_dynamic`, ms | Ours, ms | Speed-up |\n" + "|---" * 5 + "|")
    for name in arguments.models:
        dense = getattr(transformers, MODELS[name]).from_pretrained(name).float().eval()
        ours = copy.deepcopy(dense)
        shflbw.torch.prune(ours, sparsity=0.5, progress=False)
        shflbw.torch.accelerate(ours, "int8")
        theirs = torch.ao.quantization.quantize_dynamic(dense, {torch.nn.Linear})
        works = {"theirs": generation(theirs), "ours": generation(ours)}
        for threads in arguments.threads:
            torch.set_num_threads(threads)
            seconds = time_in_turns(works, arguments.rounds)
            ratio = statistics.median(a / b for a, b in zip(*seconds.values(), strict=True))
            times = " | ".join(f"{1000 * statistics.median(one):.0f}" for one in seconds.values())
            print(f"| `{name}` | {threads} | {times} | {ratio:.2f}× |", flush=True)


if __name__ == "__main__":
    main()
