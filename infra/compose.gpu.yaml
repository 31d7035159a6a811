# Gives the worker this machine's GPUs:
#   FLAVOUR=cuda docker compose -f infra/compose.yaml -f infra/compose.gpu.yaml up --build
services:
  ray-worker:
    deploy:
      resources:
        reservations:
          devices: [{driver: nvidia, count: all, capabilities: [gpu]}]
