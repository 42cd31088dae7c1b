"""Runs the doctor's checks within a minute, and prints each result as it comes."""

import signal
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

from cluster_ds.config import Config, with_overrides
from cluster_ds.console import quiet_libraries, start_log
from cluster_ds.distributed.visible_devices import visible_gpus
from cluster_ds.doctor.findings import SEE_INSPECT, Finding, verdict
from cluster_ds.errors import UserError, first_line
from cluster_ds.jobs.job_warnings import collected_warnings, collecting_warnings

# The probe gets this long from the start, and the hub and the data this long each.
_PROBE_SECONDS, _CHECK_SECONDS = 50, 25
RunCheck = Callable[[str, Callable[[], Iterable[Finding]]], bool]


class _TimeIsUp(BaseException):
    """This is no `Exception`, because the hub's client would catch one and try again."""


def doctor(config: Config, warnings: Sequence[str] = ()) -> NoReturn:
    """Exits with 1 if a check failed, and otherwise with 0. `warnings` are about the job's keys."""
    start_log(is_main=config.verbose)  # the log would come between the findings
    deadline = time.monotonic() + _PROBE_SECONDS
    everything: list[Finding] = []
    with quiet_libraries(config.verbose) as stdout:

        def run(subject: str, check: Callable[[], Iterable[Finding]]) -> bool:
            findings = _findings(subject, check)
            for finding in findings:
                print(finding, file=stdout, flush=True)
            everything.extend(findings)
            return not any(finding.status == "FAIL" for finding in findings)

        if warnings:
            run("settings", lambda: [Finding("note", "settings", "See the warnings above.")])
        if config.doctor.gpu_gb:
            _plan(config, config.doctor.gpu_gb, run)
        else:
            _check_this_machine(config, run, deadline)
        print(f"\n{verdict(everything)}", file=stdout, flush=True)
    sys.exit(1 if any(finding.status == "FAIL" for finding in everything) else 0)


def _plan(config: Config, gpu_gb: float, run: RunCheck) -> None:
    """Plans for other hardware, about which this machine's devices and disks say nothing."""
    from cluster_ds.doctor import job, machine
    from cluster_ds.doctor.data import DataCheck
    from cluster_ds.memory.fit import Hardware, format_gb

    if config.model.dtype == "auto":
        config = with_overrides(config, {"model.dtype": "bfloat16"})
    hardware = Hardware("cuda", config.workers or 1, int(gpu_gb * 1e9), None)
    rows = DataCheck(config)

    def check_job() -> Iterator[Finding]:
        yield from job.check_memory(config, hardware, rows.data)
        size = format_gb(job.bytes_written(config))
        yield Finding("ok", "disk", f"The run writes up to {size} to output_dir.")

    run("versions", machine.check_versions)
    if run("model", lambda: [job.describe_model(config)]):
        run("data", rows.findings)
        run("memory", check_job)


def _check_this_machine(config: Config, run: RunCheck, deadline: float) -> None:
    import torch

    from cluster_ds.doctor import machine
    from cluster_ds.doctor.probe_runner import start_probe
    from cluster_ds.memory.hardware import Hardware, available_host_bytes

    gpus = visible_gpus()
    device, count = torch.device("cuda" if gpus else "cpu"), config.workers or gpus or 1
    host = available_host_bytes()  # before the probe takes some of it
    hardware = None if gpus else Hardware("cpu", count, host // count, host)
    # Two workers show whether gloo works, and more would only take the cores.
    with start_probe(min(count, gpus) or 2, config.model.dtype, bool(gpus)) as probe:
        run("versions", machine.check_versions)
        run("devices", lambda: machine.check_devices(config.workers))
        run("/dev/shm", lambda: [machine.check_shared_memory(min(count, gpus))])

        from cluster_ds.doctor import job
        from cluster_ds.doctor.data import DataCheck
        from cluster_ds.models.loading import choose_dtype

        config = with_overrides(config, {"model.dtype": choose_dtype(config.model.dtype, device)})
        has_model = run("model", lambda: [job.describe_model(config)])
        if has_model:
            run("kernels", lambda: job.check_kernels(config, device))
        output_dir = Path(config.output_dir or "runs").expanduser()
        needed = job.bytes_written(config) if has_model else 0
        run("disk", lambda: [machine.check_folder("output_dir", output_dir, needed)])
        run("disk", lambda: [machine.check_folder("cache_dir", config.cache_folder(), 0)])
        if workers_ran := run("all-reduce", lambda: probe.findings(["all-reduce"], deadline)):
            # The probe measured each GPU beside NCCL's own buffers.
            hardware = hardware or Hardware(**probe.results()["hardware"])
        if has_model and hardware:
            rows = DataCheck(config)
            run("data", rows.findings)
            planned = replace(hardware, workers=count, workers_per_node=count)
            run("memory", lambda: job.check_memory(config, planned, rows.data))
        if workers_ran:
            run("tiny step", lambda: probe.findings(["tiny step", "DeepSpeed", "cuML"], deadline))


def _findings(subject: str, check: Callable[[], Iterable[Finding]]) -> list[Finding]:
    """A warning that a check logs is a finding, and so is anything that it raises."""
    findings: list[Finding] = []
    limit = _time_limit(_CHECK_SECONDS) if subject in ("model", "data") else nullcontext()
    try:
        with limit, collecting_warnings():
            findings.extend(check())
            findings += [Finding("note", subject, text) for text in collected_warnings()]
    except UserError as error:
        findings.append(Finding("FAIL", subject, str(error)))
    except _TimeIsUp:
        if subject == "data":
            findings.append(Finding("note", subject, "There was no time to read it.", SEE_INSPECT))
        else:
            fix = "Check the connection to the hub. For a cached model, set HF_HUB_OFFLINE=1."
            findings.append(Finding("FAIL", subject, "It did not finish in time.", fix))
    except Exception as error:
        text = f"{type(error).__name__}: {first_line(error)}"
        findings.append(Finding("FAIL", subject, text, "Report this output."))
    return findings


@contextmanager
def _time_limit(seconds: float) -> Iterator[None]:
    def interrupt(*_: object) -> NoReturn:
        raise _TimeIsUp

    earlier = signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, earlier)
