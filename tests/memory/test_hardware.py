"""The free memory of a node, under made-up cgroups."""

import psutil
import pytest

from cluster_ds.memory.hardware import available_host_bytes

VERSION_2 = {
    "proc/self/cgroup": "0::/job/step\n",
    "sys/fs/cgroup/job/memory.max": "9000\n",
    "sys/fs/cgroup/job/memory.current": "5000\n",
    "sys/fs/cgroup/job/memory.stat": "anon 4700\nactive_file 100\ninactive_file 200\n",
    "sys/fs/cgroup/job/step/memory.max": "max\n",
}
# A container sees its own group at the root, under the name that it has on the host.
VERSION_1 = {
    "proc/self/cgroup": "3:cpu,cpuacct:/docker/a\n2:memory:/docker/a\n",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": "9000\n",
    "sys/fs/cgroup/memory/memory.usage_in_bytes": "5000\n",
    "sys/fs/cgroup/memory/memory.stat": "inactive_file 1\ntotal_inactive_file 300\n",
}


@pytest.mark.parametrize("files", [VERSION_2, VERSION_1])
def test_a_limit_on_any_group_above_counts_and_cached_files_are_free(files, tmp_path):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)

    assert available_host_bytes(tmp_path) == 4300


def test_without_cgroups_it_is_what_the_kernel_has_available(tmp_path, monkeypatch):
    memory = psutil.virtual_memory()._replace(available=123)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)

    assert available_host_bytes(tmp_path) == 123
