import cv2
import torch

pytest_plugins = ["tests.s3_server"]

# Workers run on one thread each, and kernels round differently on more.
torch.set_num_threads(1)
cv2.setNumThreads(1)
