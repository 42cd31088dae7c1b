"""The text that the model would be trained on, decoded from the tokens."""

import itertools
from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xxhash

from cluster_ds.config import DataConfig
from cluster_ds.console import progress
from cluster_ds.data.decoded_rows import DecodedRows
from cluster_ds.data.examples import Example
from cluster_ds.data.loading import Data
from cluster_ds.data.templates.template import Template
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.selection.ngrams import first_with_key

_END_CHARACTERS = 3000  # of a longer text, so many from each end are kept


class Turn(NamedTuple):
    row_index: int
    number: int  # which of the row's answers it is; the last is −1
    prompt: str
    answer: str


class PackedTexts(Sequence[str]):
    """Texts as UTF-8 in one buffer, since a Python string takes some 60 bytes more."""

    def __init__(self) -> None:
        self._bytes, self._edges = bytearray(), array("q", [0])

    def append(self, text: str) -> None:
        self._bytes += text.encode()
        self._edges.append(len(self._bytes))

    def __len__(self) -> int:
        return len(self._edges) - 1

    def __getitem__(self, index: Any) -> Any:
        return self._bytes[self._edges[index] : self._edges[index + 1]].decode()


class PackedTurns(Sequence[Turn]):
    def __init__(self) -> None:
        self._row_indices, self._numbers = array("q"), array("q")
        self._prompts, self._answers = PackedTexts(), PackedTexts()

    def append(self, turn: Turn) -> None:
        self._row_indices.append(turn.row_index)
        self._numbers.append(turn.number)
        self._prompts.append(turn.prompt)
        self._answers.append(turn.answer)

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, index: Any) -> Any:
        texts = self._prompts[index], self._answers[index]
        return Turn(self._row_indices[index], self._numbers[index], *texts)


@dataclass(frozen=True)
class Texts:
    """The pool's rows, followed by the held-out rows. The checks know a row by its index here."""

    rows: np.ndarray  # their numbers in their own data
    n_pool: int
    n_audited: int  # the rows of data.path; those of data.eval_path follow them
    prompts: Sequence[str]  # everything before the last answer; empty for plain text
    answers: Sequence[str]  # the last answer, without its reasoning
    earlier_turns: Sequence[Turn]  # of the chats in data.path
    truncated: np.ndarray  # bool: whether data.max_length cuts the last answer off
    reasoning_hashes: np.ndarray | int = 0  # of the last answer's reasoning

    @classmethod
    def of(cls, data: Data, tokenizer: Tokenizer, settings: DataConfig) -> "Texts":
        template = Template(settings, tokenizer.backend)
        decode = DecodedRows(data.pool, tokenizer, template).decode
        rows = np.concatenate([data.pool.rows, data.held_out.rows])
        limit = data.longest_row if data.report.counts.truncated else None
        endings = {*tokenizer.backend.all_special_ids, *tokenizer.added_tags}

        def is_truncated(example: Example) -> bool:
            ids, trained = example.sequences[-1].input_ids, example.trained
            return len(ids) == limit and bool(trained[-1]) and int(ids[-1]) not in endings

        n_audited = len(data.pool) if data.eval_report else len(rows)
        prompts, answers, earlier = PackedTexts(), PackedTexts(), PackedTurns()
        truncated, reasonings = np.zeros(len(rows), bool), np.zeros(len(rows), np.uint64)
        with progress("Auditing", len(rows), "rows", delay=2) as bar:
            for index, example in enumerate(itertools.chain(data.pool, data.held_out)):
                turns = decode(example)
                finals = list(map(template.final_answer, turns[1::2]))
                *before, last = map(_shortened, finals)
                reasoning = turns[-1].removesuffix(finals[-1]).strip()
                reasonings[index] = xxhash.xxh3_64_intdigest(reasoning.encode())
                prompts.append(_shortened("\n".join(turns[:-1])))
                answers.append(last)
                for number, answer in enumerate(before if index < n_audited else ()):
                    earlier.append(Turn(index, number, _shortened(turns[2 * number]), answer))
                if limit is not None and turns[0]:
                    truncated[index] = is_truncated(example)
                bar.update()
        return cls(
            rows, len(data.pool), n_audited, prompts, answers, earlier, truncated, reasonings
        )

    @cached_property
    def prompt_ids(self) -> np.ndarray:
        """A number for each prompt. Prompts that differ only in case and spacing share it."""
        return _ids_of(self.prompts)

    @cached_property
    def answer_ids(self) -> np.ndarray:
        return _ids_of(self.answers)

    @cached_property
    def originals(self) -> np.ndarray:
        """For each row, the index of the first row with the same prompt, reasoning and answer."""
        keys = (self.prompt_ids * len(self) + self.answer_ids).astype(np.uint64)
        keys ^= self.reasoning_hashes
        return first_with_key(keys)

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def audited(self) -> np.ndarray:
        """The indices of the rows of data.path that have a prompt."""
        return np.flatnonzero(np.fromiter(map(bool, self.prompts), bool, self.n_audited))

    def last_turn(self, index: int) -> Turn:
        return Turn(index, -1, self.prompts[index], self.answers[index])

    def evidence(self, indices: np.ndarray) -> np.ndarray:
        """Returns those of `indices` that a check may learn from.

        A copy would vouch for its original, and held-out rows must not decide what is trained.
        """
        return indices[(indices < self.n_pool) & (self.originals[indices] == indices)]

    def has_several_answers(self, indices: np.ndarray) -> np.ndarray:
        """Returns a mask of the `indices` whose prompt has another answer among them."""
        prompts = self.prompt_ids[np.unique(self.originals[indices])]
        return np.bincount(prompts, minlength=len(self))[self.prompt_ids[indices]] > 1


def first_with(ids: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Returns, for each row, the first index of `among` that has the same id, or −1."""
    values, positions = np.unique(ids[among], return_index=True)
    firsts = np.full(len(ids), -1)
    firsts[values] = among[positions]
    return firsts[ids]


def sample(indices: np.ndarray, most: int) -> np.ndarray:
    """Returns at most `most` of `indices`, in a random order that depends on no job's seed."""
    return np.random.default_rng(0).permutation(indices)[:most]


def blocks_of(indices: np.ndarray, size: int = 16_384) -> list[np.ndarray]:
    return [indices[start : start + size] for start in range(0, len(indices), size)]


def _shortened(text: str) -> str:
    """Replaces the middle of a long text by its hash, so that different texts stay different."""
    if len(text) <= 2 * _END_CHARACTERS:
        return text.strip()
    digest = xxhash.xxh3_64_hexdigest(text.encode())
    return f"{text[:_END_CHARACTERS]} {digest} {text[-_END_CHARACTERS:]}".strip()


def _ids_of(texts: Sequence[str]) -> np.ndarray:
    plain = (" ".join(text.casefold().split()).encode() for text in texts)
    hashes = np.fromiter(map(xxhash.xxh3_64_intdigest, plain), np.uint64, len(texts))
    return np.unique(hashes, return_inverse=True)[1]
