"""The scoreboard's text models: their data, their scores and a typical input."""

import csv
import random
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import sacrebleu
import torch
import transformers
from scipy.stats import spearmanr

Batch = dict[str, torch.Tensor]

BATCH_SIZE = 16
MOST_EXAMPLES = 32768
# The timed input: so many sentences of so many tokens.
TIMED_SHAPE = (16, 64)


def in_batches(items: Sequence[Any]) -> Iterator[Sequence[Any]]:
    return (items[at : at + BATCH_SIZE] for at in range(0, len(items), BATCH_SIZE))


def drawn(items: Sequence[Any], count: int = MOST_EXAMPLES) -> list[Any]:
    """Different ones, at random, in order of length so that a batch has little padding."""
    different = list({repr(item): item for item in items}.values())
    chosen = random.Random(0).sample(different, min(count, len(different)))
    return sorted(chosen, key=lambda item: len(repr(item)))


def top_classes(output: Any) -> Any:
    return getattr(output, "logits", output).argmax(-1).tolist()


class TextTask(ABC):
    def __init__(self, hub_name: str, data: Path) -> None:
        self.hub_name = hub_name
        self.data = data
        self.tokenizer = transformers.AutoTokenizer.from_pretrained(hub_name)

    def encode(self, sentences: Sequence[Any], **options: Any) -> Any:
        return self.tokenizer(
            list(sentences), padding=True, truncation=True, return_tensors="pt", **options
        )

    def timed_input(self) -> Batch:
        ids = torch.randint(1000, 20000, TIMED_SHAPE, generator=torch.Generator().manual_seed(0))
        return {"input_ids": ids, "attention_mask": torch.ones_like(ids)}

    @abstractmethod
    def load(self) -> torch.nn.Module: ...

    @abstractmethod
    def calibration(self) -> list[Batch]:
        """From the training split."""

    @abstractmethod
    def scores(self, model: Any) -> dict[str, float]:
        """It has the key "score". A `Similarity` must first be given the dense model."""


class Sentiment(TextTask):
    def read(self, split: str) -> list[list[str]]:
        lines = (self.data / f"alps/data/SST-2/{split}.tsv").read_text().splitlines()
        return [line.split("\t") for line in lines[1:]]

    def load(self) -> torch.nn.Module:
        return transformers.AutoModelForSequenceClassification.from_pretrained(self.hub_name)

    def calibration(self) -> list[Batch]:
        # The training split is mostly short phrases, and the model will see whole sentences.
        sentences = [text for text, _ in self.read("train") if len(text.split()) >= 10]
        return [dict(self.encode(some)) for some in in_batches(drawn(sentences))]

    def scores(self, model: Any) -> dict[str, float]:
        right = []
        for some in in_batches(sorted(self.read("test"), key=lambda row: len(row[0]))):
            guesses = top_classes(model(**self.encode([text for text, _ in some])))
            right += [guess == int(label) for guess, (_, label) in zip(guesses, some, strict=True)]
        return {"score": 100 * sum(right) / len(right)}


def entities(tags: Sequence[str]) -> set[tuple[int, int, str]]:
    """Their first and last words and their kinds, from IOB1 or BIO tags."""
    found: list[tuple[int, int, str]] = []
    for at, tag in enumerate(tags):
        if tag.startswith("I-") and found and found[-1][1:] == (at - 1, tag[2:]):
            found[-1] = (found[-1][0], at, tag[2:])
        elif tag != "O":
            found.append((at, at, tag[2:]))
    return set(found)


class Entities(TextTask):
    def read(self, split: str) -> list[list[tuple[str, str]]]:
        """Each sentence's words with their tags."""
        text = (self.data / f"HSCRF-pytorch/data/eng.{split}").read_text()
        sentences = [
            [(line.split()[0], line.split()[-1]) for line in block.splitlines()]
            for block in re.split(r"\n\s*\n", text.strip())
        ]
        return [sentence for sentence in sentences if sentence[0][0] != "-DOCSTART-"]

    def encode_words(self, sentences: Sequence[list[tuple[str, str]]]) -> Any:
        words = [[word for word, _ in sentence] for sentence in sentences]
        return self.encode(words, is_split_into_words=True)

    def load(self) -> torch.nn.Module:
        return transformers.AutoModelForTokenClassification.from_pretrained(self.hub_name)

    def calibration(self) -> list[Batch]:
        sentences = drawn(self.read("train"))
        return [dict(self.encode_words(some)) for some in in_batches(sentences)]

    def scores(self, model: Any) -> dict[str, float]:
        """A word has the tag of its first piece."""
        right = claimed = wanted = 0
        names = transformers.AutoConfig.from_pretrained(self.hub_name).id2label
        for some in in_batches(sorted(self.read("testb"), key=len)):
            batch = self.encode_words(some)
            guesses = top_classes(model(**batch))
            for row, sentence in enumerate(some):
                firsts = [batch.word_to_tokens(row, word).start for word in range(len(sentence))]
                ours = entities([names[guesses[row][at]] for at in firsts])
                theirs = entities([tag for _, tag in sentence])
                right += len(ours & theirs)
                claimed += len(ours)
                wanted += len(theirs)
        return {"score": 200 * right / (claimed + wanted)}


class MeanPooled(torch.nn.Module):
    """As sentence-transformers runs the model."""

    def __init__(self, encoder: Any) -> None:
        super().__init__()
        self.encoder = encoder
        self.config = encoder.config

    def forward(self, input_ids: torch.Tensor, attention_mask: torch.Tensor) -> torch.Tensor:
        tokens = self.encoder(input_ids, attention_mask)[0]
        return torch.nn.functional.normalize((tokens * attention_mask[..., None]).sum(1))


class Similarity(TextTask):
    dense_embeddings: torch.Tensor | None = None

    def read(self, split: str) -> list[list[str]]:
        """Two sentences and their similarity, for each line."""
        with (self.data / f"stsb/stsb-en-{split}.csv").open(newline="", encoding="utf-8") as lines:
            return list(csv.reader(lines))

    def batches(self, sentences: Sequence[str]) -> list[Batch]:
        return [
            dict(self.encode(some, return_token_type_ids=False)) for some in in_batches(sentences)
        ]

    def load(self) -> torch.nn.Module:
        return MeanPooled(
            transformers.AutoModel.from_pretrained(self.hub_name, add_pooling_layer=False)
        ).eval()

    def calibration(self) -> list[Batch]:
        scored = {text for pair in self.read("dev") for text in pair[:2]}
        sentences = [text for pair in self.read("train") for text in pair[:2] if text not in scored]
        return self.batches(drawn(sentences))

    def scores(self, model: Any) -> dict[str, float]:
        pairs = self.read("dev")
        sentences = [pair[side] for side in (0, 1) for pair in pairs]
        embeddings = torch.cat([model(**batch) for batch in self.batches(sentences)])
        if self.dense_embeddings is None:
            self.dense_embeddings = embeddings
        ours = torch.cosine_similarity(*embeddings.chunk(2)).tolist()
        return {
            "score": 100 * float(spearmanr(ours, [float(pair[2]) for pair in pairs]).statistic),
            "cosine": torch.cosine_similarity(embeddings, self.dense_embeddings).mean().item(),
        }


def without_moses_tokens(line: str) -> str:
    for token, text in ((" @-@ ", "-"), ("&apos;", "'"), ("&quot;", '"'), ("&amp;", "&")):
        line = line.replace(token, text)
    return re.sub(r"(?<=\() | (?=[.,:;!?)%]|'\w)", "", line)


class Translation(TextTask):
    PROMPT = "translate English to German: "
    SCORED_LINES = 1000

    def lines(self, name: str) -> list[str]:
        return (self.data / name).read_text(encoding="utf-8").removesuffix("\n").split("\n")

    def load(self) -> torch.nn.Module:
        return transformers.AutoModelForSeq2SeqLM.from_pretrained(self.hub_name)

    def calibration(self) -> list[Batch]:
        sides = (self.lines(f"OpenNMT-py/data/{side}-train.txt") for side in ("src", "tgt"))
        pairs = [list(map(without_moses_tokens, pair)) for pair in zip(*sides, strict=True)]
        batches = []
        for some in in_batches(drawn([pair for pair in pairs if len("".join(pair)) < 400])):
            targets = self.encode([target for _, target in some])
            labels = targets["input_ids"].masked_fill(targets["attention_mask"] == 0, -100)
            sources = self.encode([self.PROMPT + source for source, _ in some])
            batches.append({**sources, "labels": labels})
        return batches

    def scores(self, model: Any) -> dict[str, float]:
        """With greedy decoding."""
        sides = (self.lines(f"wmt14/newstest2014.{side}") for side in ("en", "de"))
        pairs = drawn(list(zip(*sides, strict=True)), self.SCORED_LINES)
        ours = []
        for some in in_batches(pairs):
            batch = self.encode([self.PROMPT + source for source, _ in some])
            limit = 2 * batch["input_ids"].shape[1]
            ids = model.generate(**batch, num_beams=1, do_sample=False, max_new_tokens=limit)
            ours += self.tokenizer.batch_decode(ids, skip_special_tokens=True)
        return {"score": sacrebleu.corpus_bleu(ours, [[target for _, target in pairs]]).score}

    def timed_input(self) -> Batch:
        batch = super().timed_input()
        return {**batch, "decoder_input_ids": batch["input_ids"]}
