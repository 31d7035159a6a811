import pytest
import torch

from reelwright.errors import UsageError
from reelwright.job.process.devices import local_device

pytestmark = pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine whose torch has no GPU")


@pytest.fixture
def driver(tmp_path, monkeypatch):
    (program := tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 'GPU 0: Tesla V100'")
    program.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(torch.version, "cuda", None)
    return program


def test_without_a_gpu_auto_takes_the_cpu_and_cuda_is_refused(driver):
    driver.unlink()
    assert local_device("auto") == "cpu"
    with pytest.raises(UsageError, match="no NVIDIA driver"):
        local_device("cuda")


def test_a_gpu_beside_a_cpu_build_is_an_error_unless_it_is_declined(driver, monkeypatch):
    with pytest.raises(UsageError, match=r"is a CPU build\. Install"):
        local_device("auto")
    assert local_device("cpu") == "cpu"
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert local_device("auto") == "cpu"


def test_an_old_driver_is_named(driver, monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("The NVIDIA driver on your system is too old (found version 12040). Please update it.")

    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(torch, "ones", fail)
    with pytest.raises(UsageError, match=r"too old \(found version 12040\).*support CUDA 13\.0"):
        local_device("auto")
