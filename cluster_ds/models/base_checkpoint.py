"""Keeps what training does not touch of the checkpoint that a model was loaded from.

That is the towers, the processor's files, and tensors that the model's class does not load, such as
a head for multi-token prediction. `save_pretrained` alone would round the first and drop the rest.
"""

import copy
import json
import math
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from transformers.conversion_mapping import get_model_conversion_mapping
from transformers.core_model_loading import (
    WeightConverter,
    WeightRenaming,
    rename_source_key,
    revert_weight_conversion,
)
from transformers.utils import (
    SAFE_WEIGHTS_INDEX_NAME,
    SAFE_WEIGHTS_NAME,
    WEIGHTS_INDEX_NAME,
    WEIGHTS_NAME,
    cached_file,
)

from cluster_ds.console import log
from cluster_ds.models.location import Location, base_precision_of_run
from cluster_ds.models.processor_files import read_processor_files
from cluster_ds.models.quantised import quantisation_of
from cluster_ds.models.towers import find_towers, is_inside, is_multimodal

Weights = dict[str, torch.Tensor]
Readers = dict[str, Callable[[], torch.Tensor]]
Sizes = dict[str, tuple[str, int]]  # each tensor's dtype and number of elements
DTYPES = {"F32": "float32", "BF16": "bfloat16", "F16": "float16"}  # by their names in safetensors
# In the order in which `from_pretrained` looks for them.
WEIGHT_FILES = (SAFE_WEIGHTS_NAME, SAFE_WEIGHTS_INDEX_NAME, WEIGHTS_NAME, WEIGHTS_INDEX_NAME)


@dataclass(frozen=True)
class BaseCheckpoint:
    """The checkpoint that a model came from. All tensor names are the checkpoint's own.

    The files stay mapped in memory, so a run can still be saved after they have been moved.
    """

    hf_config: Any
    processor_files: dict[str, bytes]
    towers: list[str]  # by their names in the model
    kept: Readers  # the towers' tensors, and the unused ones
    unused: list[str]  # the weights that the model's class does not load
    model_names: dict[str, str]  # for each other tensor that loading did no more than rename
    conversions: list[Any]  # the renamings, fusions and splits that loading applied
    precision: dict[str, Any] | None  # see `_precision`
    revision: str | None  # the commit, if it is from the hub

    @classmethod
    def read(cls, location: Location, hf_config: Any, causal_lm: Any) -> "BaseCheckpoint":
        """Matches the checkpoint's tensors with those of `causal_lm`, which has no adapter yet."""
        conversions = get_model_conversion_mapping(causal_lm)
        state, towers = causal_lm.state_dict(), find_towers(causal_lm)

        kept, unused, model_names = {}, [], {}
        readers, sizes = _open_tensors(location.weights, hf_config)
        for name, target, is_converted in _match_names(readers, causal_lm, conversions):
            if target not in state or is_inside(target, towers):
                kept[name] = readers[name]
            elif not is_converted:
                model_names[name] = target
            # Old checkpoints store buffers such as attention masks, which nothing needs.
            if target not in state and name.endswith("weight"):
                unused.append(name)
        files = read_processor_files(location.weights) if is_multimodal(hf_config) else {}
        used = [conversion for conversion in conversions if conversion.was_used()]
        precision = base_precision_of_run(location.weights) or _precision(hf_config, sizes)
        return cls(
            hf_config, files, towers, kept, unused, model_names, used, precision, location.revision
        )

    def save(self, causal_lm: Any, weights: Weights, folder: Path) -> None:
        """Saves the model with `weights`, and with all that it lacks of the original."""
        if quantisation_of(self.hf_config):
            if self.unused:
                log.warning(
                    f"The original is quantised, so {len(self.unused):,} of its weights that "
                    f"transformers does not load, such as {self.unused[0]}, are left out."
                )
            causal_lm.save_pretrained(folder, state_dict=weights)
        elif self.kept and (self.towers or self.unused):
            tensors = self._in_original_layout(causal_lm, weights)
            causal_lm.save_pretrained(folder, state_dict=tensors, save_original_format=False)
            if type(causal_lm.config) is not type(self.hf_config):  # only the decoder was loaded
                self._save_whole_config(causal_lm, folder)
        else:
            causal_lm.save_pretrained(folder, state_dict=weights)

    def _in_original_layout(self, causal_lm: Any, weights: Weights) -> Weights:
        tensors = {name: read().clone() for name, read in self.kept.items()}
        placed: set[int] = set()
        for name, model_name in self.model_names.items():
            tensor = weights[model_name]
            # If the original stores a tied weight twice, so does the result.
            tensors[name] = tensor.clone() if id(tensor) in placed else tensor
            placed.add(id(tensor))
        # What remains was fused or split while loading, or is a head that has been untied since.
        rest = {
            name: tensor
            for name, tensor in weights.items()
            if id(tensor) not in placed and not is_inside(name, self.towers)
        }
        # Under ZeRO-3, transformers would also revert the conversions that it never applied.
        causal_lm._weight_conversions = self.conversions
        return tensors | revert_weight_conversion(causal_lm, rest)

    def _save_whole_config(self, decoder: Any, folder: Path) -> None:
        whole = copy.deepcopy(self.hf_config)
        for settings in (whole, whole.get_text_config()):
            settings.dtype = decoder.config.dtype
            settings.tie_word_embeddings = decoder.config.tie_word_embeddings
        whole.get_text_config().vocab_size = decoder.config.vocab_size
        whole.save_pretrained(folder)


def has_own_head(location: str, hf_config: Any, causal_lm: Any) -> bool:
    """Whether the checkpoint stores other values for two weights that `causal_lm` has tied.

    transformers then leaves them untied, whatever config.json says. It cannot tell while they are
    sharded or on the meta device.
    """
    if not (tied := getattr(causal_lm, "all_tied_weights_keys", None)):
        return False
    readers, _ = _open_tensors(location, hf_config)
    matches = _match_names(readers, causal_lm, get_model_conversion_mapping(causal_lm))
    stored, dtype = {target: readers[name] for name, target, _ in matches}, causal_lm.dtype
    return any(
        not torch.equal(stored[head]().to(dtype), stored[embedding]().to(dtype))
        for head, embedding in tied.items()
        if head in stored and embedding in stored
    )


def mark_untied(hf_config: Any) -> Any:
    for settings in (hf_config, hf_config.get_text_config()):
        settings.tie_word_embeddings = False
    return hf_config


def _match_names(
    names: Iterable[str], causal_lm: Any, conversions: list[Any]
) -> Iterator[tuple[str, str, bool]]:
    """Yields each name, the one in the model, and whether loading fuses or splits the tensor."""
    renamings = [c for c in conversions if isinstance(c, WeightRenaming)]
    converters = [c for c in conversions if isinstance(c, WeightConverter)]
    state, prefix = causal_lm.state_dict(), causal_lm.base_model_prefix
    for name in names:
        target, converter = rename_source_key(name, renamings, converters, prefix, state)
        if target not in state and name in state:  # it already has its name in the model
            target, converter = name, None
        yield name, target, converter is not None


def tensor_pattern(name: str) -> str:
    """Returns a name that is the same for a tensor in each of the model's layers."""
    return re.sub(r"\.\d+\.", ".*.", name)


def _precision(hf_config: Any, sizes: Sizes) -> dict[str, Any] | None:
    """Returns the checkpoint's main dtype, and that of each `tensor_pattern` which has another.

    config.json often names another dtype than the files have, so it counts only if they are
    quantised.
    """
    totals: Counter[str] = Counter()
    for dtype, size in sizes.values():
        totals[dtype] += size
    main = max(totals, key=totals.__getitem__, default="")
    if quantisation_of(hf_config):
        main, sizes = str(hf_config.dtype).removeprefix("torch."), {}
    if main not in DTYPES.values():
        return None
    others = set(DTYPES.values()) - {main}
    exceptions = {tensor_pattern(name): d for name, (d, _) in sizes.items() if d in others}
    return {"dtype": main, "exceptions": exceptions}


def _open_tensors(location: str, hf_config: Any) -> tuple[Readers, Sizes]:
    """Opens a checkpoint that is already on this machine, and returns a reader for each tensor."""
    find = partial(
        cached_file,
        location,
        local_files_only=True,
        _raise_exceptions_for_missing_entries=False,
        _raise_exceptions_for_connection_errors=False,
    )
    named = getattr(hf_config, "transformers_weights", None)
    found = next(filter(None, map(find, [named] if named else WEIGHT_FILES)), None)
    if found is None:  # a model's own code may load it from files of any name
        return {}, {}
    first = Path(found)
    paths = [first]
    if first.suffix == ".json":
        shards = set(json.loads(first.read_bytes())["weight_map"].values())
        paths = [Path(path) for path in map(find, sorted(shards)) if path]
    readers: Readers = {}
    sizes: Sizes = {}
    for path in paths:
        if path.suffix == ".safetensors":
            file = safe_open(path, "pt")
            for name in file.keys():  # noqa: SIM118
                readers[name], part = partial(file.get_tensor, name), file.get_slice(name)
                sizes[name] = DTYPES.get(part.get_dtype(), ""), math.prod(part.get_shape())
        else:
            tensors = torch.load(path, "cpu", mmap=zipfile.is_zipfile(path), weights_only=True)
            readers |= {name: tensor.detach for name, tensor in tensors.items()}
            sizes |= {
                n: (str(t.dtype).removeprefix("torch."), t.numel()) for n, t in tensors.items()
            }
    return readers, sizes
