site_name: bambi-ppdcpp
site_description: Borrow historical data in Bambi models, with calibrated power priors
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]
nav:
  - Getting started: index.md
  - Examples:
      - Gallery: gallery.md
      - A sister trial's placebo arm: examples/historical_controls.py
      - Eight published placebo arms: examples/spondylitis.py
      - From adults to children: examples/paediatric.py
      - Repeated measures: examples/repeated_measures.py
      - Survival: examples/survival.py
      - External controls for a single arm: examples/external_controls.py
      - Counts and doses: examples/dose_response.py
      - Type I error and power: examples/operating_characteristics.py
      - A calibrated rule: examples/worked_study.py
      - Non-inferiority: examples/non_inferiority.py
      - A phase II design: examples/single_arm.py
      - Borrowing that costs power: examples/birthweight.py
      - Sites that disagree: examples/binary.py
      - Every method compared: examples/compare_rules.py
  - The three choices:
      - What is borrowed: sharing.md
      - How much is borrowed: rules.md
      - What is estimated: estimands.md
  - Data and models:
      - Preparing data: data.md
      - Outcomes and models: models.md
      - Time to event: survival.md
      - External controls: external.md
  - Planning and reporting:
      - Planning a trial: planning.md
      - Simulation in detail: simulation.md
      - Checking an analysis: diagnostics.md
      - The report: report.md
  - Reference:
      - Glossary: glossary.md
      - Coming from R: r.md
      - The method: method.md
      - Validation: validation.md
      - Performance: performance.md
      - Saved results and compatibility: format.md
      - Architecture: architecture.md
      - API reference: api.md
exclude_docs: |
  /*.py
  /examples/paper/
  /examples/opt_trial.py
  /examples/real_data.py
  /examples/worst_errors.py
  __pycache__/
extra_css: [style.css]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
hooks:
  - docs/mathml.py
  - docs/gallery.py
plugins:
  - search
  - mkdocs-jupyter:
      notebook_dirs: {examples: examples}
      include: ["*.py"]
      execute: true
      allow_errors: false
      # Its cache would not notice a change in the package.
      cache: false
      no_prompt: true
      markdown_cell_processor: mkdocs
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
