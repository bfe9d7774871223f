PYTHON ?= python3
# The packages are installed without bytecode, so each process would compile them again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test test-slow test-petsc docs test-site lint benchmark clean

demo: .venv-demo/ready
	.venv-demo/bin/largeopt demo

# Each worker starts in its own part of the tests, so that they do not compile the same kernels.
PYTEST = .venv-test/bin/python -m pytest -n auto --dist worksteal

# It leaves out the tests that start other processes, and the contract of every method.
quick: .venv-test/ready
	$(PYTEST) -m "not slow" --ignore tests/long_runs --ignore tests/manual \
		--ignore tests/api/test_contract.py

test: .venv-test/ready
	$(PYTEST) -m "not slow"

test-slow: .venv-test/ready
	$(PYTEST) -m slow

test-petsc: .conda-petsc/ready
	.conda-petsc/bin/python -m pytest tests/long_runs/test_mpi.py -k petsc

docs: .venv-docs/ready
	rm -rf build/site docs/api docs/scripts
	.venv-docs/bin/sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees \
		docs build/site
	@echo "Open build/site/index.html"

test-site: docs
	.venv-docs/bin/python -m pytest --noconftest tests/manual/test_site.py

lint: .venv-lint/ready
	.venv-lint/bin/ruff check .
	.venv-lint/bin/ruff format --check .
	.venv-lint/bin/mypy
	.venv-lint/bin/lint-imports

benchmark: .venv-benchmark/ready
	.venv-benchmark/bin/python -m benchmarks $(NAMES)

# CHOLMOD is taken in where SuiteSparse's headers are. `make clean test CHOLMOD=` leaves it out.
CHOLMOD ?= $(wildcard /usr/include/suitesparse/cholmod.h /usr/local/include/suitesparse/cholmod.h)
# uv is several times quicker than pip, but does not read pip's settings, such as a mirror.
BY_UV = .venv-$*/bin/uv pip install --quiet --python .venv-$* --editable
BY_PIP = .venv-$*/bin/python -m pip install --quiet --prefer-binary --editable
install = $(BY_UV) ".$(if $(1),[$(1)])" || $(BY_PIP) ".$(if $(1),[$(1)])"
COMMA = ,

# Each but the demo's has the extra of its name.
.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet uv
	$(if $(and $(CHOLMOD),$(filter test benchmark,$*)),$(call install,$*$(COMMA)cholmod) \
		|| { echo "scikit-sparse did not build: going on without CHOLMOD"; $(call install,$*); }, \
		$(call install,$(filter-out demo,$*)))
	touch $@

.conda-petsc/ready: pyproject.toml
	micromamba create --quiet --yes --prefix ./.conda-petsc --channel conda-forge \
		python=3.11 pip petsc4py "petsc=*=real*" mpi4py mpich
	.conda-petsc/bin/python -m pip install --quiet --prefer-binary --editable . pytest hypothesis
	touch $@

clean:
	rm -rf .venv-* .conda-* build docs/api docs/scripts
