"""PubMedQA without a loading script, which `datasets` no longer runs.

The Hub ran the script of the harness's data set once, and keeps its output as Parquet files on the
branch refs/convert/parquet. They have the official 500 test questions. The other copy,
qiaojin/PubMedQA, has all 1,000 in one split. See EleutherAI/lm-evaluation-harness#3645.
"""

from typing import Any

import pyarrow.parquet as pq
from datasets import Dataset, DatasetDict
from huggingface_hub import hf_hub_download

_REPOSITORY, _SUBSET = "bigbio/pubmed_qa", "pubmed_qa_labeled_fold0_source"
# The files of a commit cannot change, and load from the cache without a request to the Hub.
_COMMIT = "13a7d15476092370cbabb6475390e7e69b74d2f2"


def load_splits(**metadata: Any) -> DatasetDict:
    """Returns the task's three splits. The harness passes the task's `metadata`."""
    return DatasetDict({name: _load_split(name) for name in ("train", "validation", "test")})


def _load_split(name: str) -> Dataset:
    file = f"{_SUBSET}/{name}/0000.parquet"
    path = hf_hub_download(_REPOSITORY, file, repo_type="dataset", revision=_COMMIT)
    return Dataset.from_list(pq.read_table(path).to_pylist())
