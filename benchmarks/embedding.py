"""Times the embedding pass against its matmuls alone, and against padded batches with full logits.

Each variant passes over the rows twice. The first pass allocates memory and is not timed.
"""

import statistics
from typing import Any

import numpy as np
import torch
from torch.nn.utils.rnn import pad_sequence

from benchmarks.support import harness
from benchmarks.support.workloads import make_parser, workloads
from cluster_ds.config import Config
from cluster_ds.data.examples import IGNORED, Examples

PADDED_BATCH = 16


def packed(config: Config, examples: Examples) -> tuple[float, tuple[np.ndarray, float]]:
    """Times the packed pass, and returns its embeddings and its time over its matmuls' time.

    The matmuls are replayed after every batch, and the replay is not counted in the pass's time.
    """
    from benchmarks.support.matmuls import Matmuls
    from cluster_ds.distributed.workers import Workers
    from cluster_ds.models.loading import load_model
    from cluster_ds.models.packed.inference import InferenceRunner
    from cluster_ds.selection.embeddings import gradient_proxy

    workers = Workers(device=harness.device())
    model = load_model(config, workers)
    runner = InferenceRunner(model, model, workers, config.train.micro_batch_tokens)
    runner.collect(gradient_proxy, examples, "Warming up")
    matmuls, matmul_seconds, pauses = Matmuls(model), [], []

    def measure_and_repeat(*arguments: object) -> torch.Tensor:
        embeddings, paused = gradient_proxy(*arguments), harness.now()
        matmul_seconds.append(matmuls.repeat())
        pauses.append(harness.now() - paused)
        return embeddings

    start = harness.now()
    embeddings = runner.collect(measure_and_repeat, examples, "Embedding")
    seconds = harness.now() - start - sum(pauses)
    return seconds, (embeddings, seconds / sum(matmul_seconds))


def padded(config: Config, examples: Examples) -> tuple[float, np.ndarray]:
    from transformers import AutoModelForCausalLM

    model = AutoModelForCausalLM.from_pretrained(config.model.name, dtype=config.model.dtype)
    model.to(harness.device()).eval()
    _padded_pass(model, examples)
    return _padded_pass(model, examples)


@torch.no_grad()
def _padded_pass(model: Any, examples: Examples) -> tuple[float, np.ndarray]:
    start, embeddings = harness.now(), []
    for first in range(0, len(examples), PADDED_BATCH):
        rows = examples.take(slice(first, first + PADDED_BATCH))
        ids = pad_sequence([torch.tensor(row.input_ids).long() for row in rows], True)
        labels = pad_sequence([torch.tensor(row.labels).long() for row in rows], True, IGNORED)
        ids, responses = ids.to(model.device), (labels[:, 1:] != IGNORED).to(model.device)
        # Right padding needs no attention mask, and passing one would slow attention down.
        output = model(ids, output_hidden_states=True, use_cache=False)
        p = output.logits.float().softmax(-1).gather(2, ids[:, 1:, None])
        proxies = (p - 1) * output.hidden_states[-1][:, :-1] * responses[..., None]
        embeddings.append(torch.nn.functional.normalize(proxies.sum(1)).cpu())
        del output
    return harness.now() - start, torch.cat(embeddings).numpy()


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--tokens", type=int, default=10_000, help="about so many are embedded")
    parser.add_argument("--repeats", type=int, default=2)
    arguments = parser.parse_args()
    harness.print_header(
        *("workload", "tokens", "tokens/s", "over its products", "times as fast as padded"),
        *("peak GB", "padded", "share", "largest difference"),
    )
    for workload in workloads(arguments):
        config = workload.config({"train.share_prefixes": False})
        examples = workload.data({"data.max_rows": workload.sized(arguments.tokens)[1]}).pool
        ours, peer = [], []
        for _ in range(arguments.repeats):
            ours.append(harness.measure(packed, config, examples))
            peer.append(harness.measure(padded, config, examples))
        tokens, seconds = int(examples.lengths.sum()), harness.median_seconds(ours)
        peak, theirs = (max(run.peak_gb for run in runs) for runs in (ours, peer))
        harness.print_row(
            *(workload.name, f"{tokens:,}", f"{tokens / seconds:,.0f}"),
            f"{statistics.median(run.result[1] for run in ours):.2f}",
            f"{harness.median_seconds(peer) / seconds:.1f}",
            *(f"{peak:.1f}", f"{theirs:.1f}", f"{peak / theirs:.0%}"),
            f"{np.linalg.norm(ours[0].result[0] - peer[0].result, axis=1).max():.0e}",
        )


if __name__ == "__main__":
    main()
