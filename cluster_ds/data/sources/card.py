"""Reads which files make up each configuration and split of a downloaded data set."""

import glob
from pathlib import Path
from typing import Any

import yaml
from huggingface_hub import metadata_load

from cluster_ds.data.sources.paths import natural_sort_key
from cluster_ds.data.sources.splits import ALL, Split
from cluster_ds.errors import UserError, first_line


def read_configurations(folder: Path) -> Any:
    """Returns the configurations in the folder's README.md by name. Most folders have none."""
    card = folder / "README.md"
    if not card.is_file() or b"\nconfigs:" not in card.read_bytes():
        return {}
    from datasets.utils.metadata import MetadataConfigs

    try:
        configurations = MetadataConfigs.from_dataset_card_data(metadata_load(card) or {})
        configurations.get_default_config_name()
    except (yaml.YAMLError, ValueError, TypeError, KeyError) as error:
        raise UserError(
            f"{card} has configs that cannot be read ({first_line(error)}). Correct them, or give "
            "the path of the data files."
        ) from None
    return configurations


def choose_configuration(
    folder: Path, configurations: Any, subset: str | None, split: Split
) -> dict[str, Any]:
    by_name = {str(name): settings for name, settings in configurations.items()}
    name = subset or str(configurations.get_default_config_name())
    if name not in by_name:
        raise UserError(
            f"{folder} has these configurations: {', '.join(by_name)[:500]}. "
            + split.advice("Choose one with data.subset=NAME.")
        )
    return dict(by_name[name])


def listed_files(folder: Path, data_files: Any, split: Split) -> list[Path]:
    """Returns what a configuration's `data_files` match for `split`."""
    from datasets.data_files import sanitize_patterns

    patterns = sanitize_patterns(data_files)
    names = list(patterns) if split.name == ALL else [split.choose(str(folder), list(patterns))]
    files: list[Path] = []
    for pattern in (pattern for name in names for pattern in patterns[name]):
        # A card is a stranger's text, and must not lead to files outside its folder.
        is_inside = not Path(pattern).is_absolute() and ".." not in Path(pattern).parts
        matches = glob.glob(pattern, root_dir=folder, recursive=True) if is_inside else []  # noqa: PTH207
        if not matches:
            raise UserError(
                f"{folder} lacks {pattern}, which its README.md lists. Download those files too, "
                "or give the path of the files that you have."
            )
        files += sorted((folder / match for match in matches), key=natural_sort_key)
    return list(dict.fromkeys(files))
