site_name: pymc_miis
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Quick start: index.md
  - Choosing a step: choosing.md
  - Estimates and diagnostics: estimates.md
  - Your own proposals: proposals.md
  - The method: method.md
  - Latent fields: fields.md
  - Discrete unknowns and modes: discrete.md
  - Densities: densities.md
  - Benchmarks: benchmarks.md
  - Calibration: calibration.md
  - The paper's tables: paper.md
  - Limits: limits.md
  - API: api.md
  - Sample stats: format.md
  - Contributing: contributing.md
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
            heading_level: 3
            force_inspection: true
            docstring_options:
              warn_missing_types: false
