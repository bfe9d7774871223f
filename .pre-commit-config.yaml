# The hooks use the versions that pyproject.toml pins, so that they agree with CI.
repos:
  - repo: local
    hooks:
      - id: environment
        name: lint environment
        entry: make --silent .venv-lint/ready
        language: system
        pass_filenames: false
      - id: ruff-check
        name: ruff check
        entry: .venv-lint/bin/ruff check --fix
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: .venv-lint/bin/ruff format
        language: system
        types: [python]
      - id: lint
        name: types and layers
        entry: make lint
        language: system
        pass_filenames: false
        stages: [pre-push]
default_install_hook_types: [pre-commit, pre-push]
