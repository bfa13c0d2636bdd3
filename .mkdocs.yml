site_name: bambi-ppdcpp
site_description: Borrow historical data in Bambi models, with calibrated power priors
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]
nav:
  - Getting started: index.md
  - Ways to borrow: rules.md
  - The method: method.md
  - Outcomes and models: models.md
  - Time to event: survival.md
  - Estimands: estimands.md
  - External controls: external.md
  - Preparing data: data.md
  - Diagnostics and the report: diagnostics.md
  - Planning a trial: planning.md
  - A worked study: study.md
  - Validation: validation.md
  - Performance: performance.md
  - Saved results and compatibility: format.md
  - Coming from R: r.md
  - Architecture: architecture.md
  - API reference: api.md
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
hooks:
  - docs/mathml.py
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            show_source: false
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            heading_level: 3
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets:
      check_paths: true
  - pymdownx.arithmatex:
      generic: true
