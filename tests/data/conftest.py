import shutil
import subprocess

import cases
import pytest


@pytest.fixture
def d(tmp_path, monkeypatch):
    """A small simulated cohort. The test runs in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return cases.small_cohort()


@pytest.fixture
def run_r():
    if not shutil.which("Rscript"):
        pytest.skip("needs R")
    return lambda code: subprocess.run(["Rscript", "-e", code], check=True)
