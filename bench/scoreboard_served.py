"""The scoreboard's cut models in ONNX Runtime, behind the calls that its tasks make."""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import onnxruntime
import torch
from scoreboard_peer import FirstOutput, export_with_free_axes, use_plain_attention

import shflbw.onnx

Batch = dict[str, torch.Tensor]


class Served:
    """A model that takes a batch's tensors in order, as an int8 file tuned on the batches."""

    def __init__(self, model: torch.nn.Module, batches: list[Batch], file: Path) -> None:
        plain = file.with_name("plain.onnx")
        export_with_free_axes(model, batches[0], plain)
        print(shflbw.onnx.accelerate(plain, file, "int8", batches), file=sys.stderr)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        options.register_custom_ops_library(shflbw.onnx.library())
        self._session = onnxruntime.InferenceSession(file, options)

    def __call__(self, **batch: torch.Tensor) -> torch.Tensor:
        feeds = {entry.name: batch[entry.name].numpy() for entry in self._session.get_inputs()}
        return torch.from_numpy(self._session.run(None, feeds)[0])


def only(names: Iterable[str], batches: list[Batch]) -> list[Batch]:
    return [{name: batch[name] for name in names} for batch in batches]


class _Decoder(torch.nn.Module):
    """T5's, which gives the logits of the next token."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model = model

    def forward(
        self, encoded: torch.Tensor, mask: torch.Tensor, written: torch.Tensor
    ) -> torch.Tensor:
        states = self.model.decoder(
            written, encoder_hidden_states=encoded, encoder_attention_mask=mask, use_cache=False
        )[0]
        return self.model.lm_head(states[:, -1] * self.model.model_dim**-0.5)


class ServedTranslator:
    """It decodes greedily, and without a cache."""

    def __init__(self, model: Any, batches: list[Batch], folder: Path) -> None:
        use_plain_attention(model)
        self._config = model.config
        names = ["input_ids", "attention_mask"]
        self._encoder = Served(
            FirstOutput(model.encoder, names), only(names, batches), folder / "encoder.onnx"
        )
        steps = [
            {
                "encoded": self._encoder(**batch),
                "attention_mask": batch["attention_mask"],
                "decoder_input_ids": batch["decoder_input_ids"],
            }
            for batch in batches
        ]
        self._decoder = Served(_Decoder(model), steps, folder / "decoder.onnx")

    def generate(
        self,
        input_ids: torch.Tensor,
        attention_mask: torch.Tensor,
        max_new_tokens: int,
        **_: object,
    ) -> torch.Tensor:
        encoded = self._encoder(input_ids=input_ids, attention_mask=attention_mask)
        written = torch.full((len(input_ids), max_new_tokens + 1), self._config.pad_token_id)
        written[:, 0] = self._config.decoder_start_token_id
        unfinished = torch.arange(len(input_ids))
        for length in range(1, max_new_tokens + 1):
            logits = self._decoder(
                encoded=encoded[unfinished],
                attention_mask=attention_mask[unfinished],
                decoder_input_ids=written[unfinished, :length],
            )
            written[unfinished, length] = logits.argmax(-1)
            unfinished = unfinished[written[unfinished, length] != self._config.eos_token_id]
            if not len(unfinished):
                break
        return written
