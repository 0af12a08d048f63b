site_name: jaxbfgs
site_dir: build/site
use_directory_urls: false  # so that the site opens from a folder too
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: readthedocs
  navigation_depth: 3
  highlightjs: false  # it would load from the network

extra_css: [style.css]

nav:
  - Home: index.md
  - The main uses:
      - getting-started.md
      - batches.md
      - optax.md
  - Results and methods:
      - accuracy.md
      - trials.md
      - fits.md
      - methods.md
      - large.md
      - own-update.md
  - More problems:
      - constraints.md
      - derivatives.md
      - subgradients.md
      - feedback.md
      - separation.md
  - Other interfaces:
      - coming-from.md
      - scipy.md
      - command-line.md
  - Speed:
      - compilation.md
      - gpu.md
  - Evidence:
      - benchmarks.md
      - robustness.md
      - papers.md
      - reproduced/README.md
  - For programmers:
      - api.md
      - architecture.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/reference.py]
            force_inspection: true  # the source does not show that our records are dataclasses
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
