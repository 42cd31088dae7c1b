"""A worker process from start to exit: reads the command line, runs each job, reports errors."""

import os
import signal
import sys
import time
from collections.abc import Callable, Sequence
from typing import NoReturn

from cluster_ds.console import log, printable, quiet_libraries, start_log
from cluster_ds.errors import UserError
from cluster_ds.jobs import read_jobs, resolve
from cluster_ds.overrides import parse_arguments

# Long enough for the first worker to report an error and the launcher to end the others.
_GRACE_SECONDS = 20


def run_jobs(run: Callable[..., str]) -> None:
    rank = int(os.environ.get("RANK", 0))
    start_log(speaks=rank == 0)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        _run_jobs(run, sys.argv[1:], rank)
    except UserError as error:
        _fail(error, rank)
    except KeyboardInterrupt:
        log.info("Interrupted.")
        os._exit(130)  # an orderly exit would wait for collectives that never finish


def _run_jobs(run: Callable[..., str], argv: Sequence[str], rank: int) -> None:
    if rank and {"-h", "--help"} & set(argv):
        return
    arguments = parse_arguments("deepspeed --module cluster_ds.train", argv)
    command = "select" if arguments.select_only else "train"
    jobs = read_jobs(arguments, command, int(os.environ.get("WORLD_SIZE", 1)), is_main=rank == 0)
    if not jobs:
        return

    # The libraries load only now: a mistyped key is answered at once, and their noise is caught.
    with quiet_libraries(jobs[0].config.verbose) as stdout:
        from cluster_ds.machine import require_toolchain
        from cluster_ds.workers import join_workers

        require_toolchain()
        with join_workers() as workers:
            from cluster_ds.models.loading import choose_dtype
            from cluster_ds.reporting.run_folder import choose_folders

            folders = workers.on_main(lambda: choose_folders(jobs, arguments.multirun))
            for index, (job, folder) in enumerate(zip(jobs, folders, strict=True)):
                if arguments.multirun:
                    log.info(f"\nJob {index} ({index + 1} of {len(jobs)}): {' '.join(job.varied)}")
                dtype = choose_dtype(job.config.model.dtype, workers.device)
                config = resolve(job.config, workers.count, dtype, folder)
                summary = run(config, workers, arguments.select_only)
                if workers.is_main:
                    print(f"\n{summary}", file=stdout, flush=True)


def _fail(error: UserError, rank: int) -> NoReturn:
    """Prints the error once. A worker that outlives the grace period has met it alone."""
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if rank:
        time.sleep(_GRACE_SECONDS)
    where = f" on worker {rank}" if rank else ""
    print(f"Error{where}: {printable(str(error))}", file=sys.stderr, flush=True)
    os._exit(1)
