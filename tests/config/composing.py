import pytest

from cluster_ds.config import flatten
from cluster_ds.config.arguments import parse_arguments
from cluster_ds.errors import UserError
from cluster_ds.jobs.preflight import read_jobs


def jobs(*argv, started=None):
    return read_jobs(parse_arguments("test", list(map(str, argv))), "train", started)


def values(*argv):
    (job,) = jobs(*argv)
    return flatten(job.config)


def refusal(*argv, **options):
    with pytest.raises(UserError) as error:
        jobs(*argv, **options)
    return str(error.value)
