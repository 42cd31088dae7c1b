"""Reads and writes the files of a multimodal model's processor.

They are handled as files, because building a processor needs image or audio libraries.
"""

import json
from pathlib import Path
from typing import Any

from transformers.utils import (
    AUDIO_TOKENIZER_NAME,
    IMAGE_PROCESSOR_NAME,
    PROCESSOR_NAME,
    VIDEO_PROCESSOR_NAME,
    cached_file,
)
from transformers.utils.hub import LEGACY_PROCESSOR_CHAT_TEMPLATE_FILE

from cluster_ds.console import log

# A processor takes a `chat_template` from the first of these that has one, and only then looks at
# the tokenizer's chat_template.jinja.
_TEMPLATE_FILES = (PROCESSOR_NAME, LEGACY_PROCESSOR_CHAT_TEMPLATE_FILE)
_ALL_FILES = (*_TEMPLATE_FILES, IMAGE_PROCESSOR_NAME, VIDEO_PROCESSOR_NAME, AUDIO_TOKENIZER_NAME)


def read_processor_files(location: str, names: tuple[str, ...] = _ALL_FILES) -> dict[str, bytes]:
    """Returns the content of each of the processor's files that the model has."""
    paths = {
        name: cached_file(
            location,
            name,
            _raise_exceptions_for_missing_entries=False,
            _raise_exceptions_for_connection_errors=False,
        )
        for name in names
    }
    files = {name: Path(path).read_bytes() for name, path in paths.items() if path}
    for name in files.keys() & _TEMPLATE_FILES:
        _settings(name, files[name])  # a damaged file must fail now, and not after training
    return files


def processor_chat_template(location: str) -> Any:
    """Returns the chat template in the processor's own files, or None."""
    files = read_processor_files(location, _TEMPLATE_FILES)
    templates = (_settings(name, content).get("chat_template") for name, content in files.items())
    return next(filter(None, templates), None)


def write_processor_files(files: dict[str, bytes], chat_template: Any, folder: Path) -> None:
    """Writes `files` so that the processor will use `chat_template`, which is the tokenizer's."""
    for name, content in files.items():
        settings = _settings(name, content) if name in _TEMPLATE_FILES else {}
        if chat_template and settings.get("chat_template") not in (None, chat_template):
            log.warning(
                f"The chat template in the original's {name} differs from the tokenizer's, which "
                "training uses. The saved processor gets the tokenizer's."
            )
            if name != PROCESSOR_NAME and isinstance(chat_template, dict):
                continue  # a processor refuses the legacy file beside several named templates
            content = json.dumps({**settings, "chat_template": chat_template}, indent=2).encode()
        (folder / name).write_bytes(content)


def _settings(name: str, content: bytes) -> dict[str, Any]:
    try:
        settings = json.loads(content)
    except ValueError:
        settings = None
    if not isinstance(settings, dict):
        raise ValueError(f"its {name} is not a JSON object")
    return settings
