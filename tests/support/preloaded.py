"""Imports the slow libraries once, in the fork server of `tests.support.forked`."""

import gc
import importlib
import os
import sys
import threading

from tqdm import tqdm

os.environ.update(DS_ACCELERATOR="cpu", CUDA_VISIBLE_DEVICES="", TRANSFORMERS_VERBOSITY="error")

for name in (
    "deepspeed",
    "hydra",
    "pyarrow.parquet",
    "sklearn.cluster",
    "sklearn.feature_extraction.text",
    "torch._inductor.compile_fx",
    "torch.utils.cpp_extension",
    "transformers.models.auto.modeling_auto",
    "transformers.models.auto.tokenization_auto",
    "transformers.models.gpt2.modeling_gpt2",
    "transformers.models.llama.modeling_llama",
    "transformers.optimization",
    "wandb",
):
    importlib.import_module(name)

# tqdm's default lock would be a named semaphore here, which leaks when a worker is killed.
tqdm.set_lock(threading.RLock())
gc.freeze()
assert "cluster_ds" not in sys.modules
