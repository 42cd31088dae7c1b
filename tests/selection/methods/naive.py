"""The baselines' scores in plain PyTorch, one row at a time, without any code of cluster_ds."""

import numpy as np
import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoTokenizer

from tests.support import reference


class Naive:
    def __init__(self, folder, rows):
        self.model, self.rows = reference.load(folder), rows
        self.tokenizer = AutoTokenizer.from_pretrained(folder)

    def loss(self, row):
        return reference.row_loss(self.model, *reference.tokens(self.tokenizer, row))

    def losses(self, positions):
        with torch.no_grad():
            return np.array([self.loss(self.rows[n]).item() for n in positions])

    def train(self, steps, lr):
        """AdamW with a linear decay, on each step's source rows. Yields each step's rate."""
        self.parameters = [p for p in self.model.parameters() if p.requires_grad]
        self.optimizer = torch.optim.AdamW(self.parameters, weight_decay=0)
        assert len(steps) < 34  # with more steps, the learning rate would warm up first
        for done, step in enumerate(steps):
            torch.stack([self.loss(self.rows[n]) for n in step]).mean().backward()
            torch.nn.utils.clip_grad_norm_(self.parameters, 1.0)
            self.optimizer.param_groups[0]["lr"] = rate = lr * (1 - done / len(steps))
            self.optimizer.step()
            self.optimizer.zero_grad()
            yield rate

    @torch.no_grad()
    def ifd(self, positions):
        marker, bare = self.tokenizer("### Response:\n").input_ids, []
        for n in positions:
            response = [t for t in reference.tokens(self.tokenizer, self.rows[n])[1] if t != -100]
            labels = [-100] * len(marker) + response
            bare.append(reference.row_loss(self.model, marker + response, labels).item())
        return self.losses(positions) / bare

    def trajectories(self, positions, steps, lr, checkpoints):
        due = {int(np.ceil(len(steps) * n / checkpoints)) for n in range(1, checkpoints + 1)}
        taken = enumerate(self.train(steps, lr), 1)
        return np.stack([self.losses(positions) for step, _ in taken if step in due], 1)

    def less(self, positions, tasks, steps, settings, matrix_for, seed=0):
        """`tasks` are lists of rows. `matrix_for(n)` is the projection of n parameters."""
        torch.manual_seed(seed)
        layers = ["q_proj", "k_proj", "v_proj", "o_proj"]
        lora = LoraConfig(r=settings.rank, lora_alpha=4 * settings.rank, target_modules=layers)
        self.model = get_peft_model(self.model, lora)
        totals, rates = np.zeros((len(positions), len(tasks))), []
        for rate in self.train(steps, settings.lr):
            rates.append(rate)
            if len(rates) < len(steps) / settings.epochs:
                continue
            m, v = (
                torch.cat([self.optimizer.state[p][name].flatten() for p in self.parameters])
                for name in ("exp_avg", "exp_avg_sq")
            )
            matrix = matrix_for(len(m))
            aims = [[self.gradient(row) @ matrix for row in task] for task in tasks]
            for position, n in enumerate(positions):
                g = self.gradient(self.rows[n])
                feature = ((0.9 * m + 0.1 * g) / (0.999 * v + 0.001 * g**2 + 1e-8).sqrt()) @ matrix
                for task, aim in enumerate(aims):
                    cosines = [torch.cosine_similarity(feature, t, dim=0).item() for t in aim]
                    totals[position, task] += np.mean(rates) * np.mean(cosines)
            rates = []
        return totals.max(1)

    def gradient(self, row):
        return torch.cat(
            [g.flatten() for g in torch.autograd.grad(self.loss(row), self.parameters)]
        )


def s2l_counts(sizes, budget):
    counts, waiting = {}, sorted(range(len(sizes)), key=lambda cluster: sizes[cluster])
    while waiting:
        quota = budget // len(waiting)
        cluster = waiting.pop(0)
        counts[cluster] = sizes[cluster] if sizes[cluster] <= quota else quota
        budget -= counts[cluster]
    return [counts[cluster] for cluster in range(len(sizes))]


def herding(vectors):
    """Indices, each the one that brings the mean of those so far closest to the mean of all."""
    vectors, order = np.asarray(vectors, dtype=np.float64), []
    while left := [n for n in range(len(vectors)) if n not in order]:
        gaps = [np.linalg.norm(vectors[[*order, n]].mean(0) - vectors.mean(0)) for n in left]
        order.append(left[np.argmin(gaps)])
    return order


def assert_herded(vectors, order, among=None):
    """Asserts that each row was a best choice of those left. Duplicates and the last two tie."""
    vectors = np.asarray(vectors, dtype=np.float64)
    among = list(order if among is None else among)
    centred = vectors - vectors[among].mean(0)
    slack = 1e-3 * np.linalg.norm(centred[among], axis=1).mean()
    for position, row in enumerate(order):
        so_far = centred[order[:position]].sum(0)
        gaps = {n: np.linalg.norm(so_far + centred[n]) for n in among if n not in order[:position]}
        assert gaps[row] <= min(gaps.values()) + slack, (position, row)
