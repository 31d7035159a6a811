PYTHON ?= python3
BIN := .venv/bin
# The CPU build of torch is a tenth of the size of the CUDA one. Its index is not used where pip has the wheel already.
TORCH := torch==2.13.0
TORCH_CPU_INDEX := https://download.pytorch.org/whl/cpu
# pip would compile on one core, and parts that are never imported too. Some files are for other Pythons, and fail.
UNUSED := /tests/|/testing/_internal/|/ray/(rllib|data|serve|train|tune|llm)/|/(mypyc?|networkx|torch/onnx)/
COMPILE := $(BIN)/python -W ignore -m compileall -qq -x '$(UNUSED)'

.PHONY: setup demo test soak lint benchmark

setup: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	@if [ "$$(uname)" = Linux ] && ! nvidia-smi -L >/dev/null 2>&1; then \
		echo "No GPU found: installing the CPU build of torch"; \
		$(BIN)/pip install -q --no-compile --no-deps --no-index '$(TORCH)+cpu' 2>/dev/null \
		|| $(BIN)/pip install -q --no-compile --no-deps --index-url $(TORCH_CPU_INDEX) '$(TORCH)+cpu'; \
	fi
	@$(COMPILE) .venv/lib/*/site-packages/torch pipeline flows &
	$(BIN)/pip install -q --no-compile '$(TORCH)' -e '.[dev]'
	@$(COMPILE) -j 0 .venv/lib pipeline flows || true
	touch $@

demo: setup
	$(BIN)/reelwright demo -o demo

test: setup
	tests/system-packages
	tests/isolated $(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder -m 'not soak and not alone'
	tests/isolated $(BIN)/pytest -m alone tests/flows

soak: setup
	tests/system-packages
	tests/isolated $(BIN)/pytest -m soak

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -n 2
	$(BIN)/lint-imports

benchmark: setup
	tests/isolated $(BIN)/python -m benchmarks $(if $(PEER),--peer '$(PEER)') $(ONLY)
