# For Zensical. `make docs` first runs docs/tools/prepare.py, which fills build/manual.
site_name: ngme
site_description: Linear mixed-effects models with heavy tails and skew
docs_dir: build/manual
use_directory_urls: false

theme:
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
  palette:
    primary: indigo

nav:
  - Start:
      - Overview: index.md
      - install.md
      - tutorial.md
  - Analyses:
      - models.md
      - responses.md
      - prediction.md
      - joint.md
      - outcomes.md
      - sites.md
      - trials.md
      - mmrm.md
      - data.md
      - from-r.md
      - side-by-side.md
      - saved-fits.md
      - limits.md
      - changes.md
  - Reference:
      - reference/fitting.md
      - reference/results.md
      - reference/wrappers.md
      - command-line.md
      - glossary.md
  - Background:
      - method.md
      - calibration.md
      - benchmarks.md
      - architecture.md

extra_css: [site.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            members_order: source
            members: false

markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.highlight
  - toc:
      permalink: true
