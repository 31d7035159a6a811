"""Trains an enhancement network on several GPUs or cores through Ray Train."""

import signal
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Event
from typing import Any

from reelwright.errors import ReelwrightError, UsageError
from reelwright.training.enhance.loop import Progress, train
from reelwright.training.enhance.recipe import load_recipe
from reelwright_flows.cluster.connection import ray_session

POLL_S = 0.5


def train_on_ray(
    model: str,
    footage: Sequence[Path],
    output: Path,
    *,
    workers: int,
    address: str | None = None,
    config: Path | None = None,
    steps: int | None = None,
    on_progress: Callable[[Progress], None] | None = None,
) -> float:
    """`train`, with one worker on each GPU if the cluster has any. Every node must see the files at these paths."""
    load_recipe(model, config, steps)
    arguments = {
        "model": model,
        "footage": [path.resolve() for path in footage],
        "output": output.resolve(),
        "config": config and config.resolve(),
        "steps": steps,
    }
    with ray_session(address, workers), _run_folder(output) as folder:
        import ray
        from ray.train import RunConfig, ScalingConfig, TrainingFailedError
        from ray.train.torch import TorchTrainer
        from ray.util.queue import Queue

        gpus = int(ray.cluster_resources().get("GPU", 0))
        if not address and 0 < gpus < workers:
            raise UsageError(f"--workers {workers} needs as many GPUs, and this machine has {gpus}")
        news = Queue(actor_options={"num_cpus": 0})
        trainer = TorchTrainer(
            _work,
            train_loop_config={"arguments": arguments, "news": news},
            scaling_config=ScalingConfig(num_workers=workers, use_gpu=gpus > 0),
            run_config=RunConfig(storage_path=folder),
        )
        ended, failure, on_interrupt = Event(), None, signal.getsignal(signal.SIGINT)
        with ThreadPoolExecutor(1) as thread:
            relayed = thread.submit(_relay, news, ended, on_progress)
            try:
                trainer.fit()
            except TrainingFailedError as error:
                failure = error
            finally:
                ended.set()
                signal.signal(signal.SIGINT, on_interrupt)  # Ray Train leaves its own, which needs its cluster.
        gain = relayed.result()
        if failure:
            cause = str(failure).strip().splitlines()[-1]
            raise ReelwrightError(f"{output}: training failed ({cause}); run it again to resume") from failure
    return gain


def _relay(news: Any, ended: Event, on_progress: Callable[[Progress], None] | None) -> float:
    """Pass on what the workers report, and return the last gain or raise their refusal."""
    gain = 0.0
    while True:
        last = ended.wait(POLL_S)
        for item in news.get_nowait_batch(news.size()):
            if isinstance(item, ReelwrightError):
                raise item
            gain = gain if item.gain is None else item.gain
            if on_progress:
                on_progress(item)
        if last:
            return gain


def _run_folder(output: Path) -> tempfile.TemporaryDirectory[str]:
    """For Ray Train's own records. Beside the output, because all nodes must see it."""
    try:
        output.parent.mkdir(parents=True, exist_ok=True)
        return tempfile.TemporaryDirectory("", f".{output.name}.", output.parent.resolve(), ignore_cleanup_errors=True)
    except OSError as error:
        raise UsageError(f"{output}: cannot write there ({error.strerror}); choose another output") from error


def _work(orders: dict[str, Any]) -> None:
    import cv2
    import ray.train.torch

    cv2.setNumThreads(1)
    news, leads = orders["news"], ray.train.get_context().get_world_rank() == 0
    try:
        train(**orders["arguments"], on_progress=news.put if leads else None, device=ray.train.torch.get_device())
    except ReelwrightError as error:
        news.put(error)  # Ray would bury its one line in a traceback.
        raise
