# Each target makes its own virtual environment, so none needs any set-up.
PYTHON ?= python3

.PHONY: demo test test-long lint bench notebooks

demo: .venv-demo/ready
	.venv-demo/bin/symloop run nitrogen-lqr --out out

test: .venv-test/ready
	.venv-test/bin/pytest -n auto --dist worksteal -m "not long"

test-long: .venv-test/ready
	.venv-test/bin/pytest -n auto --dist worksteal -m long

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/clang-format --dry-run --Werror codegen/runtime/* codegen/export/fmu/c/*
	.venv-test/bin/python .ci/check_types.py

bench: .venv-bench/ready
	.venv-bench/bin/python benchmarks/run.py $(JOBS) $(if $(DATA),--data $(DATA))

notebooks: .venv-test/ready
	PATH="$(CURDIR)/.venv-test/bin:$$PATH" jupyter execute --inplace notebooks/*.ipynb

EXTRAS_test = [test,lint]
EXTRAS_bench = [bench]

.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/pip install --quiet --editable ".$(EXTRAS_$*)"
	touch $@
