site_name: pmc-markov
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.tabs]
use_directory_urls: false  # so that the site opens from a folder, with no server
extra_css: [style.css]
hooks: [docs/hooks.py]
exclude_docs: hooks.py
nav:
  - Home: index.md
  - PyMC: [pymc.md, laplace.md, hidden.md]
  - Models: [multistate.md, histories.md, prediction.md, cohort.md, decision.md, cycle.md, compartment.md, structured.md, surveillance.md, simulator.md]
  - Tutorials:
      - tutorials/demo.md
      - Panel data:
          - tutorials/heart_transplants.md
          - tutorials/smooth_rates.md
          - tutorials/markov_assumption.md
          - tutorials/registry.md
          - tutorials/two_sources.md
          - tutorials/capture_recapture.md
      - Cohorts and decisions:
          - tutorials/sick_sicker.md
          - tutorials/appraisal.md
          - tutorials/opioids.md
          - tutorials/hepatitis_a.md
          - tutorials/monthly_hiv.md
      - Outbreaks:
          - tutorials/boarding_school.md
          - tutorials/daily_cases.md
          - tutorials/closing_schools.md
          - tutorials/consett.md
          - tutorials/london.md
          - tutorials/measles.md
  - Guides: [tables.md, fits.md, laws.md, formulas.md, filter.md, migrating.md, dask.md]
  - Reference: [api.md, performance.md, architecture.md]
markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - markdown-exec
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            merge_init_into_class: true
            heading_level: 3
            filters: ["!^_"]
validation:
  anchors: warn
