site_name: pmc-markov
theme: readthedocs
nav:
  - index.md
  - Families: [multistate.md, cohort.md, decision.md, cycle.md, compartment.md, simulator.md]
  - Guides: [formulas.md, fits.md, pymc.md, migrating.md, dask.md]
  - Reference: [api.md, performance.md, architecture.md]
plugins:
  - search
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
