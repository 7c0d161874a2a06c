site_name: sisqo-torch
use_directory_urls: false
theme: readthedocs
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_options: {warnings: false} # some entries describe several arguments at once
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences:
      custom_fences:
        - {name: math, class: arithmatex, format: !!python/object/apply:pymdownx.arithmatex.arithmatex_fenced_format {kwds: {mode: generic}}}
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js
not_in_nav: source/
validation: {anchors: warn, omitted_files: warn}
nav:
  - index.md
  - examples.md
  - constrained.md
  - equations.md
  - constraints.md
  - limits.md
  - choosing.md
  - migrating.md
  - troubleshooting.md
  - training.md
  - distributed.md
  - api.md
  - docstrings.md
  - algorithm.md
  - benchmarks.md
  - architecture.md
