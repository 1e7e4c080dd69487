# Every hook is installed from PyPI into an environment of pre-commit's own, so none needs Firedrake.
minimum_pre_commit_version: "3.2.0"
default_stages: [pre-commit]
# Fixtures and meshes must stay as their programs wrote them, byte for byte.
exclude: ^(tests/data/|meshes/.*\.msh$)

repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: python
        additional_dependencies: &ruff [ruff==0.17.8]  # As in setup.cfg.
        types: [python]
        require_serial: true
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: python
        additional_dependencies: *ruff
        types_or: [python, markdown]
        require_serial: true
      - id: trailing-whitespace
        name: trailing whitespace
        entry: trailing-whitespace-fixer
        language: python
        additional_dependencies: &checks [pre-commit-hooks==6.0.0]
        types: [text]
      - id: end-of-file
        name: one newline at the end
        entry: end-of-file-fixer
        language: python
        additional_dependencies: *checks
        types: [text]
      - id: line-endings
        name: Unix line endings
        entry: mixed-line-ending --fix=lf
        language: python
        additional_dependencies: *checks
        types: [text]
      - id: merge-conflicts
        name: no conflict markers
        entry: check-merge-conflict --assume-in-merge
        language: python
        additional_dependencies: *checks
        types: [text]
      - id: large-files
        name: no new file above 500 kB
        entry: check-added-large-files --maxkb=500
        language: python
        additional_dependencies: *checks
      - id: yaml
        name: valid YAML
        entry: check-yaml
        language: python
        additional_dependencies: *checks
        types: [yaml]
      - id: toml
        name: valid TOML
        entry: check-toml
        language: python
        additional_dependencies: *checks
        types: [toml]
      - id: executable-scripts
        name: scripts are executable
        entry: check-shebang-scripts-are-executable
        language: python
        additional_dependencies: *checks
        types: [text]
      - id: debug-statements
        name: no debugger calls
        entry: debug-statement-hook
        language: python
        additional_dependencies: *checks
        types: [python]
