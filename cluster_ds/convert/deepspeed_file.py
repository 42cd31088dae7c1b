"""Takes over the DeepSpeed file that a peer's file names, or holds as a section."""

from cluster_ds.config.deepspeed_json.apply import translate
from cluster_ds.config.fields import dotted
from cluster_ds.config.user_files import read_mapping
from cluster_ds.convert.conversion import NOT_NEEDED, NOT_SUPPORTED, Keys, text
from cluster_ds.errors import UserError

# The peer's own keys must agree with these, and have given the batch already.
_BATCH = ("train_batch_size", "train_micro_batch_size_per_gpu", "gradient_accumulation_steps")


def carry_deepspeed(keys: Keys, key: str) -> None:
    """Call it after the other keys: the file's optimiser and schedule win, as in the Trainer."""
    job, name = keys.job, keys.name(key)
    if not keys.peek(key):
        return
    if isinstance(keys.peek(key), dict):
        content = keys.take(key)
    elif file := job.find(given := keys.take(key, text)):
        job.facts.append(f"The DeepSpeed settings are read from {file}.")
        content = read_mapping(file)
    else:
        keys.not_supported(key, f"{given} is not found from here, so zero.stage stays auto.")
        return
    try:
        settings = {k: v for k, v in dotted(content).items() if k not in _BATCH}
    except ValueError as error:
        raise UserError(f"In the DeepSpeed settings, {error}. Leave one out.") from None

    found = translate(settings)
    for ours, value in found.values.items():
        if job.values.get(ours, value) != value:
            job.unset(ours, NOT_NEEDED, "The DeepSpeed settings win over it.")
        job.set(ours, value, name)
    # A file may offload the optimiser's state alone.
    devices = {k: v for k, v in found.options.items() if k.endswith(".device")}
    if job.values.get("zero.stage") == 3 and "none" in devices.values():
        job.set("zero.options", devices, name)
    for option in sorted(found.options.keys() - devices.keys()):
        reason = "It tunes DeepSpeed's speed or memory. To keep it, give the file as zero.config."
        job.leave_out(NOT_NEEDED, option, reason)
    for problem in (*found.problems, *found.warnings):
        job.leave_out(NOT_SUPPORTED, name, problem)
