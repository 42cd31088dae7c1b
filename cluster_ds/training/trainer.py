"""The training loop."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from operator import itemgetter
from types import TracebackType
from typing import Any

import numpy as np
import torch
from deepspeed.utils import safe_get_full_optimizer_state

from cluster_ds.config import AUTO, Config, TrainConfig
from cluster_ds.config.choices import LENGTH_POWERS
from cluster_ds.console import log, progress
from cluster_ds.data.examples import Examples
from cluster_ds.distributed.expert_views import ExpertViews
from cluster_ds.distributed.sequence_group import sequence_group
from cluster_ds.distributed.watchdog import Interrupted
from cluster_ds.distributed.workers import Workers
from cluster_ds.distributed.zero import destroy_engine
from cluster_ds.errors import Diverged, UserError
from cluster_ds.models.packed.architectures import active_dropout, dropout_note
from cluster_ds.models.packed.attention import without_cudnn_attention
from cluster_ds.models.packed.inference import InferenceRunner
from cluster_ds.models.packed.model import PackedModel
from cluster_ds.models.packed.routing import Routing
from cluster_ds.models.packed.tiled_mlp import tiled_mlps
from cluster_ds.models.supported_settings import without_unsupported
from cluster_ds.selection.non_finite import explain, lower_rate_advice
from cluster_ds.selection.plan import Plan
from cluster_ds.training.checkpoint.checkpointer import Checkpointer
from cluster_ds.training.engine import attempts_per_step, build_engine
from cluster_ds.training.metrics import Redundancy, StepMetrics, memory_in_use
from cluster_ds.training.prefetch import prefetched
from cluster_ds.training.sampler import ClusterBalancedSampler
from cluster_ds.training.step_dataset import Step, StepDataset
from cluster_ds.training.weight_hook import (
    ClusterWeightHook,
    InPlaceHook,
    checkpointing_drops_hooks,
)

_DEFAULT_EVALUATIONS = 10
_RECORDED_LOADS = 10  # a large model has thousands of experts, too many to list in every step


class Trainer:
    """Trains a model on a plan with DeepSpeed. Use it as a context manager.

    Each step's gradient is g = (1/K) · Σ_c w_c · (the mean of ∇ℓ over the step's rows of cluster
    c), where K is the number of clusters and w_c is the weight of cluster c. `StepDataset` has
    the other means: by the responses' lengths, and over the rows of an interleaved plan.

    It trains the parameters that require a gradient, so call `add_adapter` first.
    """

    def __init__(
        self,
        config: Config,
        model: PackedModel,
        plan: Plan,
        examples: Examples,
        workers: Workers,
        checkpointer: Checkpointer | None = None,
    ) -> None:
        train = config.train
        self._config, self._plan, self._workers = config, plan, workers
        self.explains_divergence = True  # finding a faulty row's line reads the data again
        sampler = ClusterBalancedSampler.of(config, plan)
        if (batch := sampler.rows_per_step) != train.global_batch:
            log.warning(
                f"train.global_batch={train.global_batch} is not a multiple of the {plan.k} "
                f"clusters, so it is rounded down to {batch}."
            )

        if train.gradient_checkpointing:
            # ZeRO-3 needs the reentrant kind: the other holds frozen weights that ZeRO-3 frees.
            reentrant = config.zero.stage == 3 or checkpointing_drops_hooks()
            model.checkpoint_activations(reentrant, train.gradient_checkpointing)
        hook = InPlaceHook if model.patches else ClusterWeightHook
        self._hook = hook(model.parameters())
        # Its hooks are registered after the weight hook, so they see the weighted gradients.
        self._redundancy = Redundancy(model, workers, config)
        self._routing = Routing(model, train.router_loss, workers.device)
        self._in_place = ExitStack()  # what must be undone with the engine
        group = self._in_place.enter_context(sequence_group(train.sequence_parallel, workers))
        if train.tile_mlp:
            self._in_place.enter_context(tiled_mlps(model))
        universal = checkpointer is not None and checkpointer.reshards
        decays_all = checkpointer is not None and checkpointer.decays_all_matrices
        self._engine, self._grad_norm = build_engine(
            model, config, sampler.steps, universal, decays_all
        )
        self._expert_views = ExpertViews(model)
        self._running = ExitStack()  # the progress bar and the prefetch thread of `steps`
        if checkpointer:
            with ExitStack() as on_failure:
                on_failure.push(self)
                checkpointer.restore(self._engine)
                on_failure.pop_all()
            # A callback may have ended the training before its last step.
            sampler.done = sampler.steps if checkpointer.has_final else checkpointer.step
        self._checkpointer = checkpointer
        self._steps_done = checkpointer.step if checkpointer else 0
        self.total_steps, self.steps_per_epoch = sampler.steps, sampler.steps_per_epoch

        budget = model.token_budget(train.micro_batch_tokens * train.sequence_parallel)
        lockstep = config.zero.stage >= 2
        self.shares_prefixes = _shares_prefixes(model, train)
        packing = (train.placement, budget, lockstep, model.head_cost, self.shares_prefixes)
        loss = LENGTH_POWERS[train.loss], config.data.train_on_prompt
        self._loader = self._engine.deepspeed_io(
            StepDataset(examples, plan, workers, *packing, *loss, group),
            data_sampler=sampler,
            collate_fn=itemgetter(0),
            pin_memory=False,
            num_local_io_workers=0,
        )
        self.runner = InferenceRunner(
            model, self._engine, workers, train.micro_batch_tokens, self._checkpoint_if_due
        )

    @classmethod
    def on_every_row(
        cls, config: Config, model: PackedModel, examples: Examples, workers: Workers
    ) -> "Trainer":
        """Builds an unweighted trainer over all `examples`. Selection uses it for warm-ups."""
        plan = Plan.unclustered("full", examples.rows, slice(None))
        config = without_unsupported(config, model, workers.count)  # it may be another model
        return cls(config, model, plan, examples, workers)

    def adam_moments(self, parameter: torch.nn.Parameter) -> list[torch.Tensor]:
        """Returns Adam's m and v, unsharded. It needs ZeRO, and every worker must call it."""
        names = ("exp_avg", "exp_avg_sq")
        return [safe_get_full_optimizer_state(parameter, name) for name in names]

    def steps(
        self,
        label: str = "Training",
        evaluate: Callable[[InferenceRunner, int], float | None] | None = None,
        should_stop: Callable[[], bool] = lambda: False,
    ) -> Iterator[StepMetrics]:
        """Trains, and yields each step's metrics.

        `evaluate` is called every `train.eval_every` steps. `should_stop` is asked before each
        step, and must give every worker the same answer.
        """
        self._engine.train()
        self._workers.watchdog.defer_signals = self._checkpointer is not None
        with self._running as running:
            bar = running.enter_context(
                progress(label, self.total_steps, "steps", done=self._steps_done)
            )
            steps = running.enter_context(closing(prefetched(self._loader, self._workers.device)))
            for number, step in enumerate(steps, self._steps_done + 1):
                if should_stop():
                    return
                with self._workers.step_timeout():
                    metrics = self._run_and_measure(step, number)
                bar.set_postfix(loss=f"{metrics.loss:.3f}", refresh=False)
                bar.update()
                if evaluate and self._evaluates_after(number):
                    # Do not checkpoint during this evaluation: the step is not yet recorded.
                    runner = replace(self.runner, between_blocks=lambda: None, shows_progress=False)
                    metrics = replace(metrics, eval_loss=evaluate(runner, number))
                yield metrics
                self._steps_done = number
                if number < self.total_steps:
                    self._checkpoint_if_due()

    def keep_trained_weights(self, has_room: bool) -> None:
        """Saves the final checkpoint, if the disk `has_room`. Call it after the last step."""
        assert self._checkpointer
        self._checkpointer.after_last_step(self._steps_done, self._engine, has_room)

    def _evaluates_after(self, step: int) -> bool:
        """The caller measures the last step's loss, once it has saved the weights."""
        train = self._config.train
        if step == self.total_steps:
            return False
        every = train.steps_between_evaluations(self.steps_per_epoch)
        if not train.watches_loss:
            return _is_due(step, every)
        default = min(self.steps_per_epoch, math.ceil(self.total_steps / _DEFAULT_EVALUATIONS))
        return _is_due(step, every or default)

    def _run_and_measure(self, step: Step, number: int) -> StepMetrics:
        start, workers = time.perf_counter(), self._workers
        # Dropout is seeded from the step number, so a checkpoint needs no RNG state.
        seed = np.random.SeedSequence([self._config.seed, workers.rank, number])
        torch.manual_seed(int(seed.generate_state(1)[0]))
        # The runner may have been used since the last step. Visiting every module takes a while.
        if not self._engine.module.transformer.training:
            self._engine.train()
        lr = self._engine.get_lr()[0]
        self._redundancy.is_on = _is_due(number, self._config.train.redundancy_every)
        totals, grad_norm, computed = self._run_step(step, number)
        losses, of_routers = totals[: self._plan.k], totals[self._plan.k :]
        return StepMetrics(
            step=number,
            time=time.time(),
            loss=float(self._plan.weights @ losses),
            lr=lr,
            grad_norm=grad_norm,
            tokens=int(step.examples.lengths.sum()),
            rows=step.examples.rows.tolist(),
            cluster_losses=[
                loss / share if share else None
                for loss, share in zip(losses, step.cluster_shares.tolist(), strict=True)
            ],
            eval_loss=None,
            redundancy=self._redundancy.measure(),
            seconds=time.perf_counter() - start,
            imbalance=step.imbalance,
            memory_gb=memory_in_use(workers.device),
            tokens_computed=round(computed),
            **self._expert_metrics(of_routers, number),
        )

    def _expert_metrics(self, totals: list[float], number: int) -> dict[str, Any]:
        if not self._routing.layers:
            return {}
        loss, load = totals[0], np.reshape(totals[1:], (self._routing.layers, -1))
        metrics: dict[str, Any] = {"expert_imbalance": float((load.max(1) / load.mean(1)).max())}
        if self._config.train.router_loss:
            metrics["router_loss"] = loss
        every = math.ceil(self.total_steps / _RECORDED_LOADS)
        if number in (1, self.total_steps) or _is_due(number, every):
            metrics["expert_load"] = load.round().astype(int).tolist()
        return metrics

    def _checkpoint_if_due(self) -> None:
        if self._checkpointer:
            self._checkpointer.after_step(self._steps_done, self._engine)

    def _run_step(self, step: Step, number: int) -> tuple[list[float], float, float]:
        """Returns all workers' `_accumulate`, the gradient norm and the tokens computed."""
        # When float16 overflows, DeepSpeed lowers its loss scale and skips the update. The step
        # is then run again, so that its rows are not lost.
        for attempt in range(attempts_per_step(self._config)):
            if attempt == 1:
                log.info(f"float16 overflowed; step {number} runs again at a lower loss scale.")
            totals = self._accumulate(step)
            # A loss that is not finite spoils the weights in the update, and its row can then no
            # longer be told from the others. So a CPU looks first; a GPU would have to wait twice.
            sums = self._add_up(totals.tolist(), step) if totals.is_cpu else []
            if not math.isfinite(sum(sums)):
                break
            self._engine.step()
            norm = self._grad_norm() if self._engine.was_step_applied() else math.inf
            local, norm = _read_back(totals, norm)
            *losses, computed = sums or self._add_up(local, step)
            if not math.isfinite(sum(losses)):
                break
            if 0 <= norm < math.inf:
                return losses, norm, computed
        causes = ""
        if self.explains_divergence:
            causes = explain(self._config, self.runner, step.examples)
        rows = sorted(step.examples.rows.tolist())
        summary = f"The loss or its gradient is not finite at step {number}, on source rows {rows}."
        fix = f"Check those rows, or {lower_rate_advice(self._config)}."
        raise Diverged(" ".join(filter(None, (summary, causes, fix))))

    def _add_up(self, losses: list[float], step: Step) -> list[float]:
        return self._workers.sums([*losses, step.tokens_computed])

    @without_cudnn_attention()
    def _accumulate(self, step: Step) -> torch.Tensor:
        """Runs this worker's micro-batches.

        It returns what each cluster adds to the loss, followed by `Routing.totals`.
        """
        workers, device = self._workers, self._workers.device
        totals = torch.zeros(self._plan.k, device=device)
        self._redundancy.reset()
        self._routing.reset()
        for micro_batch in step.micro_batches:
            micro_batch = micro_batch.to(device)
            self._hook.weight = micro_batch.weight  # w_c, which scales this backward pass
            # DeepSpeed averages over the workers, where the formula sums.
            batch, row_weights = micro_batch.batch, micro_batch.row_weights * workers.count
            with self._routing.watching(batch):
                loss = self._engine(batch, row_weights)
            self._routing.add_loss(
                batch, row_weights, micro_batch.weight / workers.count, loss.total
            )
            self._engine.backward(loss.total)
            totals.index_add_(0, micro_batch.clusters, loss.rows * micro_batch.shares)
        return torch.cat([totals, self._routing.totals()])

    def __enter__(self) -> "Trainer":
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, traceback: TracebackType | None
    ) -> None:
        self._running.close()  # the caller may have abandoned the steps
        if kind is None:
            self._release_model()
        # After any other error, several workers are out of step, and their processes must end.
        elif self._workers.count == 1 or issubclass(kind, UserError | Interrupted):
            with suppress(Exception):  # the engine may be in any state, and the first error matters
                self._release_model()

    def _release_model(self) -> None:
        self._hook.remove()
        self._redundancy.remove()
        self._routing.remove()
        self._expert_views.remove()
        self._in_place.close()
        destroy_engine(self._engine)


def _read_back(totals: torch.Tensor, norm: torch.Tensor | float) -> tuple[list[float], float]:
    """Reads both from the device, in the step's one wait."""
    if isinstance(norm, torch.Tensor) and norm.device == totals.device:
        values = torch.cat([totals, norm.reshape(1)]).tolist()
        return values[:-1], values[-1]
    return totals.tolist(), float(norm)


def _shares_prefixes(model: PackedModel, train: TrainConfig) -> bool:
    if not (model.shares_prefixes and train.share_prefixes == AUTO):
        return model.shares_prefixes
    if dropout := active_dropout(model.decoder):
        log.info(dropout_note(dropout))
    return not dropout


def _is_due(step: int, every: int | None) -> bool:
    return bool(every and step % every == 0)
