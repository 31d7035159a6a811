"""Generated footage and damage, for training, benchmarks, tests and the demo."""
