"""The embedding pass, against the model's own forward on one row at a time."""

import time

import numpy as np
import torch

from benchmarks import harness
from cluster_ds.config import Config
from cluster_ds.data.examples import Examples

TARGET = 1.4


def packed(config: Config, examples: Examples) -> tuple[float, np.ndarray]:
    from cluster_ds.models.loading import load_model
    from cluster_ds.models.runner import Runner
    from cluster_ds.selection.embeddings import embed
    from cluster_ds.workers import Workers

    workers = Workers(device=harness.device())
    model = load_model(config, workers)
    runner = Runner(model, model, workers, config.train.micro_batch_tokens)
    start = time.perf_counter()
    embeddings = np.concatenate(list(embed(runner, examples)))
    return time.perf_counter() - start, embeddings


@torch.no_grad()
def row_by_row(config: Config, examples: Examples) -> tuple[float, np.ndarray]:
    from transformers import AutoModelForCausalLM

    model = AutoModelForCausalLM.from_pretrained(config.model.name, dtype=config.model.dtype)
    model.to(harness.device()).eval()
    start = time.perf_counter()
    embeddings = []
    for example in examples:
        input_ids = torch.from_numpy(example.input_ids).long().to(model.device)
        output = model(input_ids[None], output_hidden_states=True, use_cache=False)
        responses = torch.from_numpy(np.flatnonzero(example.trained)).to(model.device)
        probabilities = output.logits[0, responses - 1].float().softmax(-1)
        p = probabilities.gather(1, input_ids[responses, None])
        mean = ((p - 1) * output.hidden_states[-1][0, responses - 1]).mean(0)
        embeddings.append(mean / mean.norm())
    stacked = torch.stack(embeddings).cpu().numpy()
    return time.perf_counter() - start, stacked


def main() -> None:
    arguments = harness.make_parser(__doc__, rows=192).parse_args()
    config = harness.configure(arguments, arguments.rows)
    examples = harness.load_examples(config)
    ours, peer = [], []
    for _ in range(arguments.repeats):
        ours.append(harness.measure(packed, config, examples))
        peer.append(harness.measure(row_by_row, config, examples))

    harness.print_table({"cluster_ds": ours, "row by row": peer}, examples)
    ratio = harness.median_seconds(peer) / harness.median_seconds(ours)
    difference = np.linalg.norm(ours[0].result - peer[0].result, axis=1).max()
    print(f"\n{ratio:.2f} times as fast (target {TARGET}). Largest difference: {difference:.1e}.")


if __name__ == "__main__":
    main()
