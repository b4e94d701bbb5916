site_name: qfmllr
site_description: Speaker adaptation for Kaldi and Montreal Forced Aligner models
site_dir: build/site
theme:
  name: readthedocs
  highlightjs: false # it would be fetched from another site
hooks: [docs/mkdocs_hooks.py] # they make the menu, and add the pages outside docs/
exclude_docs: |
  mkdocs_hooks.py
  __pycache__/

# With --strict, each of these is an error.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
