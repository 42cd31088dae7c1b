"""A real SLURM cluster in private namespaces, so that its ports and processes end with it."""

import os
import re
import shutil
import subprocess
import time
from contextlib import contextmanager

import psutil
import pytest

from tests.support.commands import execute, start

_PATH = f"{os.environ['PATH']}:/usr/sbin"
_PROGRAMS = ("slurmctld", "slurmd", "sbatch", "munged", "unshare", "nsenter", "ip")
_UNSHARE = ["unshare", "--net", "--uts", "--pid", "--mount-proc", "--kill-child"]
_CONFIG = """
ClusterName=test
SlurmctldHost=localhost
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/%n.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/%n.log
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
KillWait=10
NodeName=n[1-6] NodeHostname=localhost Port=[7001-7006] CPUs=16
PartitionName=main Nodes=n1 Default=YES
PartitionName=low Nodes=n2
PartitionName=graceful Nodes=n3 GraceTime=60
PartitionName=high Nodes=n[2-3] PriorityTier=2
PartitionName=pair Nodes=n[4-6]
"""
# SLURM resolves no name on a host that has only loopback, hence the wire that leads nowhere.
_BOOT = """
hostname localhost
ip link set lo up
ip link add wire type veth peer name end
ip address add 192.0.2.1/24 dev wire
ip link set wire up
(umask 077; head -c 128 /dev/urandom > munge.key)
munged --force --key-file="$PWD/munge.key" --socket="$PWD/munge.socket" \
    --pid-file="$PWD/munge.pid" --log-file="$PWD/munge.log" --seed-file="$PWD/munge.seed"
slurmctld
for node in n1 n2 n3 n4 n5 n6; do slurmd -N $node; done
until [ "$(sinfo -h -N -t idle -o %N | sort -u | wc -l)" = 6 ]; do ((SECONDS < 60)); sleep 0.2; done
echo ready
while :; do sleep 1; done  # as the first process, this shell reaps the orphans
"""


def _works():
    if not all(shutil.which(program, path=_PATH) for program in _PROGRAMS):
        return False
    return subprocess.run([*_UNSHARE, "true"], capture_output=True).returncode == 0


needs_slurm = pytest.mark.skipif(not _works(), reason="needs SLURM's daemons, munge and root")


class Cluster:
    def __init__(self, folder, first_process):
        self.folder = folder
        self._enter = ["nsenter", "--target", first_process, "--net", "--uts", "--pid", "--mount"]
        self._env = {"SLURM_CONF": folder / "slurm.conf", "MASTER_ADDR": "127.0.0.1"}

    def start(self, *command, cwd, env=None):
        return start([*self._enter, f"--wd={cwd}", *command], cwd, {**self._env, **(env or {})})

    def run(self, *command, cwd=None, env=None):
        cwd, env = cwd or self.folder, {**self._env, **(env or {})}
        return execute(*self._enter, f"--wd={cwd}", *command, cwd=cwd, env=env).stdout.strip()

    def show(self, job):
        return dict(re.findall(r"(\w+)=(\S*)", self.run("scontrol", "show", "job", job)))

    def warn(self, job):
        """Sends the time limit's warning at once. SLURM looks at the clock only twice a minute."""
        self.run("scancel", "--batch", "--signal=USR1", job)

    def hurry(self, job):
        """Waits until the job is requeued, and spares it SLURM's two minutes before a restart."""
        self.wait_until(lambda: self.show(job)["JobState"] == "PENDING")
        time.sleep(2)  # a node refuses a launch within the second in which it revoked the last
        self.run("scontrol", "update", f"JobId={job}", "StartTime=now", "TimeLimit=60")

    def end_of(self, job):
        """Waits until the job has left the queue, and returns its state and restarts."""
        active = ("PENDING", "RUNNING", "COMPLETING")
        self.wait_until(lambda: self.show(job)["JobState"] not in active)
        shown = self.show(job)
        return shown["JobState"], int(shown["Restarts"])

    def wait_until(self, condition):
        deadline = time.monotonic() + 240
        while not condition():
            assert time.monotonic() < deadline, self.run("scontrol", "show", "job")
            time.sleep(0.3)


@contextmanager
def running_cluster(folder):
    (folder / "slurm.conf").write_text(_CONFIG.format(folder=folder))
    env = {"PATH": _PATH, "SLURM_CONF": folder / "slurm.conf"}
    with start([*_UNSHARE, "bash", "-ec", _BOOT], folder, env) as holder:
        try:
            assert holder.stdout.readline() == "ready\n", holder.stderr.read()
            yield Cluster(folder, psutil.Process(holder.pid).children()[0].pid)
        finally:
            holder.kill()
