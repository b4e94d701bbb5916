site_name: qfmllr
site_description: Speaker adaptation for Kaldi and Montreal Forced Aligner models
site_dir: build/site
theme:
  name: readthedocs
  highlightjs: false # it would be fetched from another site
hooks: [docs/mkdocs_hooks.py]
exclude_docs: |
  mkdocs_hooks.py
  __pycache__/

# With --strict, each of these is an error.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# Pages under project/ lie outside docs/; the hooks add them.
nav:
  - index.md
  - tutorial.md
  - Tasks:
      - adapt.md
      - new-speakers.md
      - wrong-transcripts.md
      - corpora.md
      - mfa.md
      - lexicons.md
      - little-data.md
      - kaldi.md
      - online-ivectors.md
      - python.md
      - recipes.md
      - clusters.md
      - troubleshooting.md
  - Methods:
      - fmllr.md
      - mllr.md
      - ivectors.md
      - cdf-matching.md
      - experiments.md
  - Reference:
      - programs.md
      - formats.md
      - front-end.md
      - performance.md
      - glossary.md
      - project/CHANGELOG.md
  - Development:
      - project/CONTRIBUTING.md
      - architecture.md
