# The same checks as CI's, with the same tools. CONTRIBUTING.md has the set-up.
repos:
  - repo: local
    hooks:
      - id: python
        name: ruff
        entry: .ci/lint python
        files: \.pyi?$|^pyproject\.toml$
        language: system
        pass_filenames: false
      - id: types
        name: mypy
        entry: .ci/lint types
        files: ^(qfmllr|egs)/.*\.py$|^pyproject\.toml$
        language: system
        pass_filenames: false
      - id: c
        name: clang-format
        entry: .ci/lint c
        files: \.[ch]$|^\.clang-format$
        language: system
        pass_filenames: false
      - id: shell
        name: shellcheck
        entry: .ci/lint shell
        files: \.sh$|^\.ci/
        language: system
        pass_filenames: false
      - id: workflow
        name: actionlint
        entry: .ci/lint workflow
        files: ^\.github/
        language: system
        pass_filenames: false
      - id: docs
        name: mkdocs
        entry: .ci/lint docs
        files: \.md$|^docs/|^mkdocs\.yml$
        language: system
        pass_filenames: false
