site_name: pymc_miis
extra_css: [tables.css]
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Quick start: index.md
  - Choosing a step: choosing.md
  - Strategies: strategies.md
  - Estimates and diagnostics: estimates.md
  - Comparing models: comparing.md
  - Your own proposals: proposals.md
  - Notebooks:
      - A hierarchy beside NUTS: notebooks/hierarchical.md
      - Multilevel, through Bambi: notebooks/multilevel_bambi.md
      - Discrete labels: notebooks/discrete_labels.md
      - A hidden Markov model: notebooks/hidden_markov.md
      - An epidemic: notebooks/epidemic.md
      - A slow black box: notebooks/black_box.md
      - Comparing models: notebooks/comparing.md
      - Your own proposal: notebooks/own_proposal.md
  - The method: method.md
  - Error bars: errors.md
  - Latent fields: fields.md
  - Discrete unknowns and modes: discrete.md
  - Hidden series: series.md
  - Black boxes: black_boxes.md
  - Densities: densities.md
  - Benchmarks: benchmarks.md
  - Calibration: calibration.md
  - The paper's tables: paper.md
  - Your machine: machines.md
  - Limits: limits.md
  - API: api.md
  - Sample stats: format.md
  - Contributing: contributing.md
hooks:
  - .ci/site_hook.py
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
