site_name: pymc_miis
extra_css: [tables.css]
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Quick start: index.md
  - Recipes:
      - A mixed model from a formula: recipes/formula.md
      - A contrast: recipes/contrast.md
      - A prediction: recipes/prediction.md
      - A black box on a cluster: recipes/cluster.md
      - A hidden series: recipes/series.md
      - A comparison of models: recipes/comparison.md
      - Saving a run: recipes/saving.md
      - What to do about a warning: recipes/warnings.md
  - Notebooks:
      - A hierarchy beside NUTS: notebooks/hierarchical.md
      - Multilevel, through Bambi: notebooks/multilevel_bambi.md
      - Discrete labels: notebooks/discrete_labels.md
      - A hidden Markov model: notebooks/hidden_markov.md
      - An epidemic: notebooks/epidemic.md
      - A slow black box: notebooks/black_box.md
      - Comparing models: notebooks/comparing.md
      - Your own proposal: notebooks/own_proposal.md
  - Reference:
      - Choosing a step: choosing.md
      - Strategies: strategies.md
      - Estimates and diagnostics: estimates.md
      - Your own proposals: proposals.md
      - Your machine: machines.md
      - Limits: limits.md
      - API: api.md
      - Sample stats: format.md
  - Method:
      - The method: method.md
      - Error bars: errors.md
      - Latent fields: fields.md
      - Discrete unknowns and modes: discrete.md
      - Hidden series: series.md
      - Black boxes: black_boxes.md
      - Comparing models: comparing.md
      - Densities: densities.md
  - Measurements:
      - Benchmarks: benchmarks.md
      - Calibration: calibration.md
      - The paper's tables: paper.md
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
