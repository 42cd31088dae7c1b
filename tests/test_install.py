"""Installed away from the checkout, the job finds its configuration inside the package."""

import shutil
import sys

import pytest

from tests.support.commands import CHECKOUT, Run, execute

PIP = [sys.executable, "-m", "pip"]


@pytest.fixture
def source(tmp_path):
    source = tmp_path / "source"
    for name in ("cluster_ds", "conf"):
        shutil.copytree(CHECKOUT / name, source / name)
    for name in ("setup.py", "pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(CHECKOUT / name, source)
    return source


def wheel(source):
    # By default this builds an sdist and the wheel from it, which checks the sdist too.
    execute(sys.executable, "-m", "build", "--no-isolation", cwd=source)
    return next((source / "dist").glob("*.whl"))


def git_url(source):
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
    for command in ["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "test"]:
        execute("git", *identity, *command, cwd=source)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("package", [wheel, git_url])
def test_the_installed_package_has_its_configuration_and_pages(
    package, source, model_dir, tmp_path
):
    site = tmp_path / "site"
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    execute(*PIP, "install", *offline, "--target", site, package(source), cwd=tmp_path)
    shutil.rmtree(source)
    options = {"cwd": tmp_path, "env": {"PYTHONPATH": site}}

    find = "from cluster_ds.config.compose import CONF; print(CONF)"
    assert (
        execute(sys.executable, "-c", find, **options).stdout.strip() == f"{site}/cluster_ds/conf"
    )
    assert (site / "cluster_ds/reporting/report_html/templates/page.css").exists()
    assert (site / "cluster_ds/evaluation/lm_eval_tasks/pubmedqa.yaml").exists()
    assert (site / "cluster_ds/py.typed").exists()
    if package is wheel:
        job = [f"model.name={model_dir}", "data.max_rows=30", "recipe=best", "output_dir=out"]
        execute(site / "bin/cluster-ds", "select", *job, **options)
        assert Run(tmp_path / "out").summary["status"] == "finished"
        assert (tmp_path / "out/selection/subset.jsonl").exists()
