"""Times a trained head's loss on a CPU, in blocks of the vocabulary against all of it at once."""

import argparse
import time
from functools import partial
from unittest.mock import patch

import torch

from benchmarks.support import harness
from cluster_ds.distributed.cpu_setup import tune_cpu
from cluster_ds.models.packed import chunked_loss

# The width and the vocabulary of each model's head.
_HEADS = {"pythia-14m": (128, 50304), "distilgpt2": (768, 50257), "Qwen3-0.6B": (1024, 151936)}


def _seconds(hidden: torch.Tensor, weight: torch.Tensor, in_blocks: bool) -> float:
    targets, weights = torch.randint(len(weight), (len(hidden),)), torch.ones(len(hidden))
    with patch.object(chunked_loss, "prefers_onednn", lambda: in_blocks):
        start = time.perf_counter()
        transform = chunked_loss.LogitTransform()
        chunked_loss.WeightedLoss.apply(hidden, weight, None, transform, targets, weights)
        return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=8)
    pairs = parser.parse_args().pairs
    tune_cpu(local_workers=1)
    harness.print_header("head", "response tokens", "time in blocks, over the time without")
    for name, (width, vocabulary) in _HEADS.items():
        weight = (torch.randn(vocabulary, width) / width**0.5).requires_grad_()
        for tokens in 64, 640:
            timed = partial(_seconds, torch.randn(tokens, width, requires_grad=True), weight)
            timed(False)
            ratios = harness.paired_ratios(partial(timed, True), partial(timed, False), pairs)
            harness.print_row(name, tokens, harness.mean_and_error(ratios))


if __name__ == "__main__":
    main()
