"""The command. It reads only local files, and imports neither torch nor the peers."""

import sys
from pathlib import Path

from cluster_ds.config import peer_files
from cluster_ds.convert import axolotl, llama_factory, llama_factory_v1
from cluster_ds.convert.conversion import Conversion, Keys
from cluster_ds.convert.reconciling import reconcile
from cluster_ds.convert.writing import config_file, notes
from cluster_ds.errors import UserError

_CONVERTERS = {
    peer_files.AXOLOTL: axolotl.convert,
    peer_files.LLAMA_FACTORY: llama_factory.convert,
    peer_files.LLAMA_FACTORY_V1: llama_factory_v1.convert,
}


def convert(path: Path, workers: int | None) -> None:
    job = convert_file(path.expanduser(), workers)
    sys.stdout.buffer.write(config_file(job).encode())
    sys.stdout.flush()
    sys.stderr.write(notes(job))


def convert_file(path: Path, workers: int | None = None) -> Conversion:
    content = peer_files.read_peer_file(path)
    peer = peer_files.peer_of(content)
    if peer is None or peer not in _CONVERTERS:
        peer_files.refuse_peer_file(path)
        raise UserError(
            f"{path} is a config file neither of Axolotl, which has a base_model, nor of "
            "LLaMA-Factory, which has a model_name_or_path. A file of ours needs no converting."
        )
    job = Conversion(path, peer, workers)
    _CONVERTERS[peer](Keys(job, content))
    reconcile(job)
    return job
