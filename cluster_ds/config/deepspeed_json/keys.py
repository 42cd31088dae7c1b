"""What becomes of each key of a DeepSpeed JSON file. docs/gpus.md lists the same."""


def _within(section: str, kind: type, names: str) -> dict[str, type]:
    return {f"{section}.{name}": kind for name in names.split()}


_ZERO = "zero_optimization"

ALIASES = {
    "bfloat16.enabled": "bf16.enabled",
    **{
        f"{_ZERO}.{name}": f"{_ZERO}.stage3_{name}"
        for name in (
            *("prefetch_bucket_size", "param_persistence_threshold", "max_live_parameters"),
            *("max_reuse_distance", "gather_16bit_weights_on_model_save"),
        )
    },
    f"{_ZERO}.stage3_gather_fp16_weights_on_model_save": (
        f"{_ZERO}.stage3_gather_16bit_weights_on_model_save"
    ),
}
DTYPES = {"bf16": "bfloat16", "bfp16": "bfloat16", "fp16": "float16"}

SAME_AS_OURS: dict[str, tuple[str, type]] = {
    f"{_ZERO}.stage": ("zero.stage", int),
    "train_batch_size": ("train.global_batch", int),
    "gradient_clipping": ("train.max_grad_norm", float),
    "optimizer.params.lr": ("optimizer.lr", float),
    "optimizer.params.eps": ("optimizer.eps", float),
    "optimizer.params.weight_decay": ("optimizer.weight_decay", float),
    "scheduler.params.warmup_max_lr": ("optimizer.lr", float),
    "scheduler.params.warmup_num_steps": ("schedule.warmup", float),
    "scheduler.params.cos_min_ratio": ("schedule.min_lr_ratio", float),
    "scheduler.params.total_num_steps": ("train.max_steps", int),
}

# These change memory, speed or float16's loss scale, and leave the update as it is.
PASSED_ON: dict[str, type] = {
    **_within(_ZERO, int, "reduce_bucket_size allgather_bucket_size sub_group_size"),
    **_within(_ZERO, int, "stage3_prefetch_bucket_size stage3_param_persistence_threshold"),
    **_within(_ZERO, int, "stage3_max_live_parameters stage3_max_reuse_distance"),
    **_within(_ZERO, int, "stage3_model_persistence_threshold"),
    **_within(_ZERO, bool, "overlap_comm contiguous_gradients reduce_scatter allgather_partitions"),
    **_within(_ZERO, bool, "round_robin_gradients use_multi_rank_bucket_allreduce"),
    **_within(_ZERO, bool, "stage3_gather_16bit_weights_on_model_save"),
    **_within(_ZERO, bool, "offload_optimizer.pin_memory offload_param.pin_memory"),
    **_within("fp16", int, "initial_scale_power loss_scale_window hysteresis min_loss_scale"),
    **_within("fp16", bool, "consecutive_hysteresis"),
    "fp16.loss_scale": float,
    "steps_per_print": int,
    "wall_clock_breakdown": bool,
    "dump_state": bool,
}
POSITIVE = {f"{_ZERO}.{name}" for name in ("reduce_bucket_size", "allgather_bucket_size")}
POSITIVE |= {f"{_ZERO}.sub_group_size", "steps_per_print", "fp16.loss_scale_window"}
# These decide where a checkpoint keeps each weight, so a run cannot resume with other values.
LAYOUT = (f"{_ZERO}.sub_group_size", f"{_ZERO}.round_robin_gradients")


def _refused(
    advice: str, names: str, *harmless: object
) -> dict[str, tuple[tuple[object, ...], str]]:
    return dict.fromkeys(names.split(), (harmless or (False,), advice))


_WEIGHTING = "It would change the weighted gradient. Leave it out"
_ONLY_DATA_PARALLEL = "The weighting needs plain data parallelism. Leave it out"

# Each key or section, with the values that ask for what happens anyway, and advice for the others.
REFUSED = {
    **_refused(
        "A step has train.global_batch rows from all clusters, packed into micro-batches of "
        'train.micro_batch_tokens. Set those keys, and give "auto" here',
        "gradient_accumulation_steps train_micro_batch_size_per_gpu",
        "auto",
    ),
    **_refused(
        _WEIGHTING,
        f"prescale_gradients sparse_gradients disable_allgather {_ZERO}.zero_quantized_weights "
        f"{_ZERO}.zero_quantized_nontrainable_weights {_ZERO}.zero_quantized_gradients "
        f"{_ZERO}.zenflow {_ZERO}.reflow compression_training quantize_training "
        "progressive_layer_drop",
    ),
    **_refused(_WEIGHTING, "gradient_predivide_factor", 1),
    **_refused("A step ends after its last row. Leave it out", "managed_gradient_accumulation"),
    **_refused(_ONLY_DATA_PARALLEL, f"{_ZERO}.zero_hpz_partition_size", 1),
    **_refused(_ONLY_DATA_PARALLEL, f"{_ZERO}.mics_shard_size", -1),
    **_refused(_ONLY_DATA_PARALLEL, "pipeline tensor_parallel elasticity hybrid_engine", False, 1),
    **_refused(
        "The plan decides which rows a step has. Leave it out",
        "curriculum_learning data_efficiency dataloader_drop_last",
    ),
    **_refused(
        "model.dtype sets the precision. Leave it out",
        "amp torch_autocast data_types fp16.auto_cast fp16.fp16_master_weights_and_grads "
        "bf16.bf16_master_weights_and_grads bf16.bf16_optimizer_states bf16.immediate_grad_update",
    ),
    **_refused("Set train.gradient_checkpointing=true instead", "activation_checkpointing"),
    **_refused(
        "A job logs by itself, as its wandb.* keys say. Leave it out",
        "tensorboard wandb comet csv_monitor flops_profiler comms_logger autotuning "
        "memory_breakdown",
    ),
    **_refused(
        'Write "offload_optimizer" or "offload_param" with {"device": "cpu"} instead',
        f"{_ZERO}.cpu_offload {_ZERO}.cpu_offload_param {_ZERO}.cpu_offload_params "
        f"{_ZERO}.cpu_offload_use_pin_memory",
    ),
    **_refused("It needs a compiled op. Leave it out", "aio compile zero_force_ds_cpu_optimizer"),
    **_refused("The optimisers are torch's. Leave it out", "zero_allow_untested_optimizer", True),
    **_refused("AdamW is torch's. Leave it out", "optimizer.params.torch_adam", True),
    **_refused("SGD is plain here. Leave it out", "optimizer.params.momentum", 0),
    **_refused('The warm-up is linear. Give "linear"', "scheduler.params.warmup_type", "linear"),
    **_refused(
        "The rate rises from 0. Give 0",
        "scheduler.params.warmup_min_lr scheduler.params.warmup_min_ratio",
        0,
    ),
    **_refused("A run's folder says where it resumes", "scheduler.params.last_batch_iteration", -1),
}

KNOWN = {*SAME_AS_OURS, *PASSED_ON, *REFUSED}
KNOWN |= {"bf16.enabled", "fp16.enabled", "communication_data_type", "scheduler.type"}
KNOWN |= {"optimizer.type", "optimizer.params.betas", "optimizer.params.adam_w_mode"}
KNOWN |= {f"{_ZERO}.offload_optimizer.device", f"{_ZERO}.offload_param.device"}
