PYTHON ?= python3

.PHONY: demo test lint benchmark clean

demo: .venv-demo/ready
	.venv-demo/bin/largeopt demo

test: .venv-test/ready
	.venv-test/bin/python -m pytest -n auto

lint: .venv-lint/ready
	.venv-lint/bin/ruff check .
	.venv-lint/bin/ruff format --check .
	.venv-lint/bin/mypy
	.venv-lint/bin/lint-imports

benchmark: .venv-benchmark/ready
	.venv-benchmark/bin/python -m benchmarks $(NAMES)

EXTRAS_test = [test]
EXTRAS_lint = [lint]

.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --prefer-binary --editable ".$(EXTRAS_$*)"
	touch $@

clean:
	rm -rf .venv-*
