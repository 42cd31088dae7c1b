"""Gives the `hydra.*` keys their meaning, and refuses those that have none here."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePath

from hydra.types import RunMode
from omegaconf import OmegaConf

from cluster_ds.config.layers import Composed
from cluster_ds.config.overrides import as_override, is_for_hydra
from cluster_ds.errors import UserError

_FOR_SWEEPS = ("hydra.sweeper", "hydra/sweeper", "hydra.launcher", "hydra/launcher")
_USED = (
    *("hydra.mode", "hydra.run", "hydra.sweep", "hydra.searchpath", *_FOR_SWEEPS),
    *("hydra.job.name", "hydra.job.config", "hydra.job.env_set", "hydra.job.env_copy"),
)
_SUBMITIT = {"LocalLauncher": "submitit_local", "SlurmLauncher": "submitit_slurm"}
_NO_LOGGING = "Hydra's logging is not used. A job prints to the terminal; verbose=true shows more"
# The values that say what happens anyway, and why the others cannot be honoured.
_FIXED: dict[str, tuple[tuple[object, ...], str]] = {
    "hydra.job.chdir": ((None, False), "a job stays in the folder that it was started in"),
    "hydra.output_subdir": ((None,), "a run keeps its settings in config.yaml"),
    "hydra.verbose": ((False,), _NO_LOGGING),
    "hydra/job_logging": (("none", "disabled"), _NO_LOGGING),
    "hydra/hydra_logging": (("none", "disabled"), _NO_LOGGING),
    "hydra.sweeper.max_batch_size": ((None,), "use hydra.launcher.array_parallelism on SLURM"),
}


@dataclass(frozen=True)
class Sweep:
    """How the jobs of a multirun are chosen and started."""

    plugin: str | None = None  # the sweeper that chooses them one by one; None for a grid
    launcher: tuple[str, ...] = ()  # the overrides that set Hydra's launcher up, if there is one


def sweep_of(job: Composed, multirun: bool, run: bool) -> Sweep | None:
    """Returns None for a single job. `multirun` and `run` are the flags, which win over a file."""
    hydra = job.root.hydra
    sweeper, launcher = (hydra.runtime.choices[f"hydra/{kind}"] for kind in ("sweeper", "launcher"))
    if not (multirun or (hydra.mode == RunMode.MULTIRUN and not run)):
        return None
    is_local = hydra.launcher._target_.endswith(".BasicLauncher")
    values = OmegaConf.to_container(hydra.launcher)
    assert isinstance(values, dict)
    # The launcher is set up apart from the job, where neither its keys nor its files are known.
    launcher = _SUBMITIT.get(hydra.launcher._target_.rpartition(".")[2], launcher)
    overrides = [f"hydra/launcher={launcher}"]
    for key, value in values.items():
        if any(_is_within(name, f"hydra.launcher.{key!s}") for name in (*job.typed, *job.in_files)):
            resolved = value if "${hydra.sweep." in str(value) else _resolved(hydra.launcher[key])
            overrides.append(f"hydra.launcher.{key!s}={as_override(resolved)}")
    is_grid = hydra.sweeper._target_.endswith(".BasicSweeper")
    return Sweep(None if is_grid else sweeper, () if is_local else tuple(overrides))


def swept_in_file(job: Composed) -> list[str]:
    """Returns `hydra.sweeper.params` as overrides."""
    params = OmegaConf.select(job.root, "hydra.sweeper.params")
    swept = OmegaConf.to_container(params) if params else {}
    assert isinstance(swept, dict)
    return [f"{key!s}={'null' if value is None else value}" for key, value in swept.items()]


def hydra_problems(job: Composed, sweep: Sweep | None) -> Iterator[str]:
    hydra = job.root.hydra
    for key in filter(is_for_hydra, dict.fromkeys([*job.typed, *job.in_files])):
        if key in _FIXED:
            value = hydra.runtime.choices[key] if "/" in key else OmegaConf.select(job.root, key)
            if value not in _FIXED[key][0]:
                yield f"{key}={value} cannot be used: {_FIXED[key][1]}. Leave it out."
        elif not any(_is_within(key, used) for used in _USED):
            why = _NO_LOGGING if "_logging" in key else "a job does not run inside `hydra.main`"
            yield f"{key} cannot be used: {why}. Leave it out."
        elif key in job.typed and not sweep and key.startswith(_FOR_SWEEPS):
            yield f"{key} is for the jobs of a sweep. Add -m, also for a single job."
    if sweep and sweep.launcher and sweep.launcher[0].partition("=")[2] not in _SUBMITIT.values():
        yield (
            f"{sweep.launcher[0]} cannot start a job's workers. Give "
            "hydra/launcher=submitit_slurm or submitit_local, or leave it out."
        )
    direction = OmegaConf.select(job.root, "hydra.sweeper.direction", default="minimize")
    if getattr(direction, "name", direction) != "minimize":
        yield "hydra.sweeper.direction must be minimize, since a job returns its held-out loss."
    used, unused = ("sweep", "run") if sweep else ("run", "sweep")
    has_folder = job.is_written(f"hydra.{used}.dir") or job.is_written("output_dir")
    if f"hydra.{unused}.dir" in job.typed and not has_folder:
        kind = "a sweep" if sweep else "a single job"
        yield f"hydra.{unused}.dir is not used by {kind}. Set hydra.{used}.dir or output_dir."


def hydra_warnings(job: Composed, sweep: Sweep | None) -> Iterator[str]:
    """A file may serve both a single job and a sweep, so its sweep's keys are no error."""
    for_sweep = [key for key in job.in_files if key.startswith(_FOR_SWEEPS)]
    if for_sweep and not sweep and job.root.hydra.mode != RunMode.MULTIRUN:
        yield (
            f"One job runs, although {job.in_files[for_sweep[0]]} sets {for_sweep[0]}. For the "
            "sweep, add -m, or `mode: MULTIRUN` under `hydra`."
        )


def folder_of(job: Composed, is_sweep: bool) -> tuple[str | None, str | None]:
    """Returns `output_dir`, and in a sweep the job's own folder within it."""
    hydra, output_dir = job.root.hydra, job.config.output_dir
    key = "hydra.sweep.dir" if is_sweep else "hydra.run.dir"
    # With `output_dir: ${hydra:runtime.output_dir}`, Hydra's keys decide.
    defers = "hydra:runtime.output_dir" in str(job.root._get_node("output_dir"))
    if defers or job.is_written(key):
        folder = str(OmegaConf.select(job.root, key))
        typed = [name for name in (key, "output_dir") if name in job.typed]
        if defers or not output_dir or typed == [key]:
            output_dir = folder
        elif typed != ["output_dir"] and Path(folder) != Path(output_dir):
            raise UserError(
                f"output_dir={output_dir} and {key}={folder} both name the folder. Leave one out."
            )
    if not is_sweep:
        return output_dir, None
    subdir = PurePath(str(hydra.sweep.subdir))
    if subdir.is_absolute() or ".." in subdir.parts or not subdir.parts:
        raise UserError(
            f"hydra.sweep.subdir={hydra.sweep.subdir} is not a folder within the sweep's. Change "
            "it, or list keys with paths in hydra.job.config.override_dirname.exclude_keys."
        )
    return output_dir, str(subdir)


def _resolved(value: object) -> object:
    return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value


def _is_within(key: str, section: str) -> bool:
    return key == section or key.startswith((f"{section}.", f"{section}/"))
