"""Settles a job's `auto` settings on the real machine, and stops a job that cannot fit."""

from functools import partial

from cluster_ds.config import AUTO, Config, flatten, with_overrides
from cluster_ds.config.fields import auto_keys
from cluster_ds.console import log
from cluster_ds.data.loading import Data
from cluster_ds.data.prefixes import longest_shared
from cluster_ds.distributed.workers import Workers
from cluster_ds.errors import UserError
from cluster_ds.memory.fit import Hardware, MemoryEstimate, choose_fit, format_gb
from cluster_ds.memory.model_size import UnknownSize
from cluster_ds.models.hub import load_hf_config
from cluster_ds.models.quantised import require_tunable


def fit_job(
    config: Config, workers: Workers, data: Data, trains: bool, resumes: bool = False
) -> tuple[Config, MemoryEstimate | None]:
    """Returns `config` with numbers for `auto`, and its estimate. Every worker must call this."""
    hardware = Hardware.of(workers)
    return workers.on_main(partial(_decide, config, hardware, data, trains, resumes))


def describe_parts(bytes_by_part: dict[str, int]) -> str:
    """Lists the parts that are at least a hundredth of the total, largest first."""
    total = sum(bytes_by_part.values())
    largest_first = sorted(bytes_by_part.items(), key=lambda part: -part[1])
    return ", ".join(f"{name} {format_gb(n)}" for name, n in largest_first if 100 * n >= total)


def _decide(
    config: Config, hardware: Hardware, data: Data, trains: bool, resumes: bool
) -> tuple[Config, MemoryEstimate | None]:
    if trains and not resumes:
        require_tunable(config, load_hf_config(config.model))
    automatic = [key for key in auto_keys(Config) if flatten(config)[key] == AUTO]
    choose = partial(
        choose_fit,
        config,
        hardware,
        data.longest_row,
        lengths=data.pool.lengths,
        shared_prefix=longest_shared(data.pool),
    )
    try:
        fit = choose(trains=trains or config.selection.traits.warms_up(config.selection))
        if not (trains or fit.fits):  # a warm-up may train a smaller model, or only an adapter
            fit = choose(trains=False)
    except UnknownSize as error:
        usual = flatten(Config()) | {"zero.stage": int(config.zero.offload == "cpu")}
        log.warning(f"{error} So the job's memory is not checked, and `auto` shards no further.")
        return with_overrides(config, {key: usual[key] for key in automatic}), None

    need = _describe_need(fit, hardware, data.longest_row)
    advice = fit.advice
    if resumes:
        advice += " A run that resumes keeps its stage and adapter, so those need a new output_dir."
    may_be_wrong = fit.is_close and config.zero.stage != AUTO
    if not (fit.fits or may_be_wrong) and config.train.check_memory:
        raise UserError(
            f"The job does not fit. {need}\n{advice}\n"
            "If you know that it fits, set train.check_memory=false."
        )
    if fit.is_close or not fit.fits:
        log.warning(f"Memory may run out. {need} {'' if fit.fits else advice}".rstrip())
    elif chosen := [key for key in fit.notable_keys if key in automatic]:
        log.info(
            f"Chose {fit.overrides(chosen)}: about "
            f"{format_gb(fit.total_bytes)} of the {format_gb(hardware.device_bytes)} that each "
            "worker has free."
        )
    return with_overrides(config, fit.settings), fit


def _describe_need(fit: MemoryEstimate, hardware: Hardware, longest_row: int) -> str:
    who, parts, free = "each worker", fit.bytes_by_part, hardware.device_bytes
    if hardware.host_bytes is not None and fit.share > fit.total_bytes / max(free, 1):
        who, parts, free = "the host", fit.host_bytes_by_part, hardware.host_bytes
    return (
        f"With {fit.overrides(fit.notable_keys).replace(' ', ', ')} and "
        f"sequences of up to {longest_row:,} tokens, {who} needs about "
        f"{format_gb(sum(parts.values()))} ({describe_parts(parts)}), and has {format_gb(free)} "
        "free."
    )
