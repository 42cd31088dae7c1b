"""The main function of a worker process: it reads the command line and runs each job."""

import gc
import os
import sys
from collections.abc import Callable, Sequence
from functools import partial

from cluster_ds.config.arguments import parse_arguments
from cluster_ds.console import quiet_libraries, start_log
from cluster_ds.distributed.network import spans_nodes
from cluster_ds.distributed.timeouts import requested_timeout
from cluster_ds.distributed.visible_devices import restore_visible_devices
from cluster_ds.distributed.watchdog import Interrupted, Watchdog
from cluster_ds.errors import UserError
from cluster_ds.jobs.compare.request import check_comparison
from cluster_ds.jobs.job_warnings import collecting_warnings
from cluster_ds.jobs.preflight import read_jobs


def run_jobs(run: Callable[..., str]) -> None:
    """Calls `run` for each job, under a watchdog that ends all the workers if one fails."""
    supervise(partial(_run_jobs, run))


def supervise(work: Callable[[Sequence[str], int, int, Watchdog], bool]) -> None:
    """Calls `work` with the arguments, rank, world size and watchdog. False means failure."""
    rank, count = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    start_log(is_main=rank == 0)
    watchdog = Watchdog(rank, count)
    watchdog.start()
    try:
        with collecting_warnings():  # those about the process belong to each of its jobs
            restore_visible_devices()
            requested_timeout()  # DeepSpeed would fail on a bad value as it is imported
            all_went_well = work(sys.argv[1:], rank, count, watchdog)
    except (Exception, Interrupted) as error:
        watchdog.abort(error)
    if not all_went_well:
        sys.exit(1)


def _run_jobs(
    run: Callable[..., str], argv: Sequence[str], rank: int, count: int, watchdog: Watchdog
) -> bool:
    if rank and {"-h", "--help"} & set(argv):
        return True
    arguments = parse_arguments("deepspeed --module cluster_ds.train", argv)
    command = "select" if arguments.select_only else "train"
    if arguments.compare:
        command = "compare"
    try:
        jobs = read_jobs(arguments, command, count, is_main=rank == 0)
        if arguments.compare and jobs:
            check_comparison(jobs[0])
    except UserError:
        # No launcher tells the other nodes of this error, and they would wait for this one. Join
        # them, so that the watchdog can end them.
        if spans_nodes():
            from cluster_ds.distributed.workers import init_distributed

            with quiet_libraries(verbose=False):
                init_distributed(watchdog)
        raise
    if not jobs:
        return True

    # The slow libraries are imported only here, so that a mistyped key is reported at once and
    # their import-time output is hidden. Collecting garbage among their objects would find little.
    gc.disable()
    with quiet_libraries(jobs[0].config.verbose) as stdout:
        from cluster_ds.tracking.wandb_run import import_wandb_early

        if rank == 0 and not jobs[0].config.dry_run:
            import_wandb_early(jobs[0].config.wandb)
        from cluster_ds.distributed.workers import join_workers

        with join_workers(watchdog) as workers:
            from cluster_ds.jobs.sweep import run_dry, run_one, run_search, run_sweep

            # DeepSpeed calls gc.collect() often. Freezing lets it skip the libraries' objects.
            gc.freeze()
            gc.enable()
            # `${now:…}` and `${oc.env:…}` may differ between the ranks, so rank 0's jobs count.
            jobs = workers.on_main(lambda: jobs)
            if arguments.compare:
                from cluster_ds.jobs.compare.command import run_comparison

                return run_comparison(run, jobs[0], workers, stdout)
            if jobs[0].config.dry_run:
                return run_dry(jobs, command, workers, stdout)
            if (sweep := jobs[0].sweep) and sweep.plugin and arguments.job is None:
                return run_search(run, arguments, jobs[0], workers, stdout)
            if sweep:
                return run_sweep(run, jobs, command, workers, stdout, arguments.job)
            run_one(run, jobs[0], command, workers, stdout)
            return True
