"""A worker process from start to exit: reads the command line, and runs each job."""

import gc
import os
import sys
from collections.abc import Callable, Sequence
from functools import partial

from cluster_ds.console import log, quiet_libraries, start_log
from cluster_ds.errors import UserError
from cluster_ds.jobs import read_jobs
from cluster_ds.network import spans_nodes
from cluster_ds.overrides import parse_arguments
from cluster_ds.supervision.watch import Interrupted, Watch


def run_jobs(run: Callable[..., str]) -> None:
    rank, count = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    start_log(speaks=rank == 0)
    watch = Watch(rank, count)
    watch.start()
    try:
        _run_jobs(run, sys.argv[1:], rank, count, watch)
    except (Exception, Interrupted) as error:
        watch.abort(error)


def _run_jobs(
    run: Callable[..., str], argv: Sequence[str], rank: int, count: int, watch: Watch
) -> None:
    if rank and {"-h", "--help"} & set(argv):
        return
    arguments = parse_arguments("deepspeed --module cluster_ds.train", argv)
    command = "select" if arguments.select_only else "train"
    try:
        jobs = read_jobs(arguments, command, count, is_main=rank == 0)
    except UserError:
        if spans_nodes():  # no launcher tells the other nodes, which would wait for this one
            from cluster_ds.workers import meet

            with quiet_libraries(verbose=False):
                meet(watch)
        raise
    if not jobs:
        return

    # The libraries load only now: a mistyped key is answered at once, and their noise is caught.
    with quiet_libraries(jobs[0].config.verbose) as stdout:
        from cluster_ds.workers import join_workers

        with join_workers(watch) as workers:
            from cluster_ds.reporting.run_folder import choose_folders
            from cluster_ds.resolution import is_done, resolve

            gc.freeze()  # DeepSpeed collects often, and need not walk the libraries each time
            folders = workers.on_main(lambda: choose_folders(jobs, arguments.multirun))
            for index, (job, folder) in enumerate(zip(jobs, folders, strict=True)):
                if watch.stop_asked:  # it came while the last job was saving its model
                    raise Interrupted
                if arguments.multirun:
                    log.info(f"\nJob {index} ({index + 1} of {len(jobs)}): {' '.join(job.varied)}")
                config = workers.on_main(partial(resolve, job.config, workers, folder))
                if arguments.multirun and workers.on_main(partial(is_done, config, command)):
                    log.info(f"It is finished already, in {folder}.")
                else:
                    summary = run(config, workers, arguments.select_only)
                    if workers.is_main:
                        print(f"\n{summary}", file=stdout, flush=True)
                if config.evaluate.suite and command == "train":
                    from cluster_ds.evaluation.command import evaluate_after_training

                    gc.collect()  # the trained model, whose memory is needed again
                    workers.on_main(partial(evaluate_after_training, config, stdout))
