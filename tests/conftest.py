import gc

import cv2
import torch

from reelwright.job.process.allocator import keep_freed_memory

pytest_plugins = ["tests.s3_server"]

# Workers run on one thread each, and kernels round differently on more.
torch.set_num_threads(1)
cv2.setNumThreads(1)
keep_freed_memory()


def pytest_collection_finish():
    """What is imported by now stays, and the collector would go through it again and again."""
    gc.freeze()
