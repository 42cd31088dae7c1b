"""The libraries that `tests.support.forked` loads once."""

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

tqdm.set_lock(threading.RLock())  # its own would be a named semaphore here, which a kill leaks
gc.freeze()
assert "cluster_ds" not in sys.modules
