"""LLaMA-Factory's keys, as of its release 0.9.5."""

from cluster_ds.convert import reasons
from cluster_ds.convert import trainer_arguments as trainer
from cluster_ds.convert.conversion import Keys, Table, names, number, switch, text, whole
from cluster_ds.convert.deepspeed_file import carry_deepspeed
from cluster_ds.convert.llama_factory_data import carry_data, carry_template
from cluster_ds.errors import UserError

OTHER_STAGES = {
    "pt": "pretraining",
    "rm": "a reward model",
    "ppo": "reinforcement learning",
    "dpo": "preference tuning (DPO)",
    "kto": "preference tuning (KTO)",
}
TABLE = Table(
    same={
        "model_revision": ("model.revision", text),
        "train_on_prompt": ("data.train_on_prompt", switch),
        "moe_aux_loss_coef": ("train.router_loss", number),
        "early_stopping_steps": ("train.patience", whole),
        "gradient_checkpointing": ("train.gradient_checkpointing", switch),
        "lora_dropout": ("peft.dropout", number),
        "use_rslora": ("peft.use_rslora", switch),
        "additional_target": ("peft.modules_to_save", names),
        "run_name": ("wandb.name", text),
        "output_dir": ("output_dir", text),
    },
    not_needed={
        reasons.LOADING: "overwrite_cache preprocessing_batch_size buffer_size cache_dir "
        "use_fast_tokenizer data_shared_file_system offload_folder quantization_device_map",
        reasons.PROCESSES: "preprocessing_num_workers",
        reasons.PACKING: "neat_packing ignore_pad_token_for_loss",
        reasons.KERNELS: "flash_attn enable_liger_kernel use_unsloth* use_v1_kernels upcast_* "
        "use_reentrant_gc *_fusion moe_grouped_gemm disable_gradient_checkpointing",
        reasons.SHARDING: "use_kt kt_* use_mca *hyper_parallel* *_model_parallel_size overlap_* "
        "sequence_parallel use_distributed_optimizer moe_token_dispatcher_type recompute_*",
        reasons.LOGGING: "plot_loss print_param_status",
        reasons.TOWERS: "freeze_vision_tower freeze_multi_modal_projector image_* video_* "
        "media_dir",
        "The hub's own login is used.": "*_hub_token",
        reasons.GENERATING: "infer_* export_* vllm_* sglang_* temperature top_? do_sample "
        "*num_beams max_new_tokens max_length *_penalty use_kv_cache",
    },
    not_supported={
        reasons.TOKENIZER: "add_*tokens *special_tokens* resize_vocab",
        reasons.SOME_LAYERS: "freeze_* use_llama_pro",
        reasons.LORA_OPTIONS: "pissa_* oft_* module_dropout",
        "AdamW updates all tuned weights, and may need another rate and more memory.": "*galore* "
        "*apollo* *badam* use_adam_mini use_muon",
        "The model's config.json is used as it is.": "rope_scaling shift_attn mixture_of_depths",
        "Every assistant turn is trained, unless its weight in the row is 0.": "mask_history",
        "Put it in the rows, as a `system` column or message.": "default_system",
        "The chat template writes tools and earlier reasoning.": "tool_format preserve_thinking",
        "Rows are shuffled in every epoch.": "disable_shuffling",
        "The rows are tokenised again, from their sources.": "tokenized_path",
        "Training starts from the model's weights.": "train_from_scratch",
        "Score the run with `cluster-ds evaluate`.": "do_predict predict_with_generate "
        "compute_accuracy eval_on_each_dataset",
    },
)


def convert(keys: Keys) -> None:
    job, stage = keys.job, keys.take("stage", text, "sft")
    if stage != "sft":
        job.refuse(OTHER_STAGES.get(stage, f"the stage {stage}"))
    if not keys.peek("dataset") or keys.peek("do_train") is False:
        job.refuse("chatting, scoring or exporting")
    for key in "stage", "do_train":
        if key == "stage" or keys.take(key):
            keys.not_needed(key, "Every job is supervised tuning.")
    keys.carry("model_name_or_path", "model.name", text)
    if keys.is_on("pure_bf16"):
        job.set("model.dtype", "bfloat16", "pure_bf16")
        job.set("optimizer.master_weights", False, "pure_bf16")
    trainer.carry_dtype(keys, {"bf16": "bfloat16", "fp16": "float16"})
    carry_data(keys)
    carry_template(keys)
    trainer.carry_holdout(keys, "val_size")
    _carry_adapter(keys)
    if "model.dtype" not in job.values:
        job.differences.append(
            "Without bf16 or fp16, the dtype follows the device. LLaMA-Factory trains in float32, "
            "and keeps an adapter's base in the dtype that it was stored in."
        )

    origin = "per_device_train_batch_size, gradient_accumulation_steps"
    rows = keys.take("per_device_train_batch_size", whole) or 8
    passes = keys.take("gradient_accumulation_steps", whole) or 1
    workers = trainer.take_workers(keys, "ray_num_workers")
    batch = trainer.carry_batch(keys, rows, passes, origin, workers)
    for key in "packing", "neat_packing":
        trainer.carry_packing(keys, key, batch)
    trainer.carry_length(keys, "num_train_epochs", 3)
    keys.carry("learning_rate", "optimizer.lr", number, 5e-5)
    trainer.carry_optimizer(keys, "optim")
    trainer.carry_schedule(keys, "lr_scheduler_type", "linear")
    for kind in "eval", "save":
        trainer.carry_intervals(keys, kind)
    trackers = keys.take("report_to", names)
    trainer.carry_trackers(keys, trackers or [], "report_to" if trackers else "")
    job.is_sharded = bool(keys.peek("fsdp"))
    keys.carry("seed", "seed", whole, 42)
    keys.carry_same(TABLE, trainer.TABLE)
    carry_deepspeed(keys, "deepspeed")
    keys.finish(TABLE, trainer.TABLE)


def _carry_adapter(keys: Keys) -> None:
    job, given = keys.job, keys.take("finetuning_type", text)
    origin = given and "finetuning_type"
    if given == "freeze":
        keys.not_supported("finetuning_type", reasons.SOME_LAYERS)
    if given in ("full", "freeze"):
        job.set("peft.method", "none", origin)
        trainer.name_adapter_keys(keys, "lora_", "use_dora")
    else:
        if given not in (None, "lora"):
            keys.not_supported("finetuning_type", f"LoRA replaces {given}.")
        job.set("peft.method", "lora", origin)
        carry_bits(keys, "quantization_method")
        if keys.is_on("use_dora"):
            trainer.carry_dora(keys, "use_dora")
        keys.carry("lora_rank", "peft.r", whole, 8)
        keys.carry("lora_alpha", "peft.alpha", number, 2 * job.values["peft.r"])
        carry_targets(keys, "lora_target")

    if adapters := keys.take("adapter_name_or_path", names):
        if adapters[1:] or keys.is_on("create_new_adapter"):
            raise UserError(
                f"{job.path} merges adapters into its model before it trains. Merge them with "
                "`llamafactory-cli export`, and give the result as model_name_or_path."
            )
        trainer.go_on_from(keys, "adapter_name_or_path", adapters[0])


def carry_targets(keys: Keys, key: str) -> None:
    targets = keys.take(key, names)
    if targets == ["all"]:
        keys.not_needed(key, reasons.ALL_LINEAR)
    elif targets:
        keys.job.set("peft.target_modules", targets, keys.name(key))


def carry_bits(keys: Keys, method_key: str) -> None:
    """Turns LoRA into QLoRA if the base is quantised."""
    if not (bits := keys.take("quantization_bit", whole)):
        return
    if bits >= 8:
        keys.not_supported("quantization_bit", reasons.EIGHT_BITS)
    else:
        keys.job.set("peft.method", "qlora", keys.name("quantization_bit"))
    as_here = {method_key: ("bnb", "bitsandbytes", "auto"), "quantization_type": ("nf4",)}
    as_here["double_quantization"] = ("False",)
    reason = "peft=qlora is bitsandbytes' NF4, without double quantisation."
    if bits not in (4, 8):
        keys.not_supported("quantization_bit", reason)
    for key, values in as_here.items():
        if (value := keys.take(key, text)) in values:
            keys.not_needed(key, reason)
        elif value:
            keys.not_supported(key, reason)
