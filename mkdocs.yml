site_name: jaxplankton
site_description: Differentiable plankton dynamics in JAX
strict: true
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true
            separate_signature: true
            heading_level: 2
nav:
  - index.md
  - Write a model: [own-model.md, events.md, arrays.md, stiff.md, models.md]
  - Find where it cycles: [diagrams.md, solvers.md, attractors.md, margins.md]
  - Scan it: [scans.md]
  - Fit it: [observations.md, fitting.md, experiments.md, uncertainty.md]
  - Figures and commands: [plots.md, command-line.md]
  - Look-up: [other-tools.md, api.md, reference.md, statuses.md, formats.md, cache.md, papers.md, performance.md]
  - Develop: [architecture.md, contributing.md]
