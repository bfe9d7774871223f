PYTHON ?= python3

.PHONY: demo quick test test-petsc lint benchmark clean

demo: .venv-demo/ready
	.venv-demo/bin/largeopt demo

# It leaves out the tests that start other processes, and the contract of every method.
quick: .venv-test/ready
	.venv-test/bin/python -m pytest -n auto --ignore tests/long_runs --ignore tests/test_docs.py \
		--ignore tests/api/test_contract.py --ignore tests/linalg/test_threads.py

test: .venv-test/ready
	.venv-test/bin/python -m pytest -n auto

test-petsc: .conda-petsc/ready
	.conda-petsc/bin/python -m pytest tests/long_runs/test_mpi.py -k petsc

lint: .venv-lint/ready
	.venv-lint/bin/ruff check .
	.venv-lint/bin/ruff format --check .
	.venv-lint/bin/mypy
	.venv-lint/bin/lint-imports

benchmark: .venv-benchmark/ready
	.venv-benchmark/bin/python -m benchmarks $(NAMES)

EXTRAS_test = [test]
EXTRAS_lint = [lint]
EXTRAS_benchmark = [benchmark]

# CHOLMOD is taken in where SuiteSparse's headers are. `make clean test CHOLMOD=` leaves it out.
CHOLMOD ?= $(wildcard /usr/include/suitesparse/cholmod.h /usr/local/include/suitesparse/cholmod.h)
INSTALL = .venv-$*/bin/python -m pip install --quiet --prefer-binary --editable

.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	$(INSTALL) ".$(EXTRAS_$*)"
	$(if $(and $(CHOLMOD),$(filter test benchmark,$*)),$(INSTALL) ".[cholmod]" \
		|| echo "scikit-sparse did not build: going on without CHOLMOD")
	touch $@

.conda-petsc/ready: pyproject.toml
	micromamba create --quiet --yes --prefix ./.conda-petsc --channel conda-forge \
		python=3.11 pip petsc4py "petsc=*=real*" mpi4py mpich
	.conda-petsc/bin/python -m pip install --quiet --prefer-binary --editable . pytest hypothesis
	touch $@

clean:
	rm -rf .venv-* .conda-*
