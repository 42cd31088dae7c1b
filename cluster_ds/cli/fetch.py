"""`cluster-ds fetch`: downloads a job's models and data, for a node that has no network."""

from contextlib import suppress
from dataclasses import replace

from cluster_ds.config import Config
from cluster_ds.console import log, quiet_libraries
from cluster_ds.evaluation.suites import HELD_OUT_SUITES, suites_of


def fetch(config: Config) -> None:
    """Loads no weights and reads no rows, so that a login node can run it."""
    with quiet_libraries(config.verbose):
        _fetch_models(config)
        _fetch_data(config)
    if others := [name for name in suites_of(config.evaluate) if name not in HELD_OUT_SUITES]:
        log.warning(
            f"The problems of {', '.join(others)} are not fetched, because the suite's own tool "
            "downloads them. Run `cluster-ds evaluate` with that suite once, with a network."
        )


def _fetch_models(config: Config) -> None:
    from cluster_ds.memory.model_size import ModelSize, UnknownSize
    from cluster_ds.models.hub import load_tokenizer, locate_model, pin_model, with_keys

    names = {
        "model.name": config.model.name,
        "selection.embed_model": config.selection.embed_model,
        "selection.proxy_model": config.selection.proxy_model,
    }
    for key, name in names.items():
        if name:
            revision = config.model.revision if key == "model.name" else None
            model = with_keys(config.model, name=name, name_key=key, revision=revision)
            model.revision = pin_model(model)
            load_tokenizer(model)
            locate_model(model)
            if model.trust_remote_code:  # its code may be in another repository
                with suppress(UnknownSize):
                    ModelSize.read(model)
            commit = f", at commit {model.revision}" if model.revision else ""
            log.info(f"{key}={name} is on this machine{commit}.")


def _fetch_data(config: Config) -> None:
    from cluster_ds.config.fields import as_list
    from cluster_ds.data.sources.find import find_sources
    from cluster_ds.data.sources.splits import Split

    data = config.data
    target = replace(data, subset=None, revision=None)
    wanted = {
        "data.path": (data.path, Split(data.split), data),
        "data.eval_path": (data.eval_path, Split(data.eval_split, held_out=True), data),
        "selection.target_path": (
            config.selection.target_path,
            Split(None, is_target=True),
            target,
        ),
    }
    for key, (paths, split, settings) in wanted.items():
        for path in as_list(paths):
            find_sources(path, split, settings)
            log.info(f"{key}={path} is on this machine.")
