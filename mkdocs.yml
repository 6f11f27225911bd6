site_name: BAMCAFE
site_description: Forecast distributions from an imperfect model and a noisy, partial record
use_directory_urls: false # so that site/index.html opens from disk
exclude_docs: "*.py"

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Examples:
      - Measles: measles.md
      - A river: river.md
      - A field: fields.md
      - An ocean gyre: gyre.md
  - Your model and record:
      - Models: models.md
      - Real systems: systems.md
      - Grids: grids.md
      - Reading files: files.md
      - Calibration and diagnostics: calibration.md
      - Discovering terms: discovery.md
  - Forecasts:
      - Forecasting: forecasting.md
      - Using a forecast: results.md
      - Hindcasts: hindcast.md
      - Scores: scores.md
      - Saving and updating: saving.md
  - Going further:
      - Choosing settings: settings.md
      - Assimilation: assimilation.md
      - The blend: blend.md
      - Learning: learning.md
      - Servers and clusters: scale.md
  - Reference:
      - Python: reference.md
      - Commands: commands.md
      - Configuration: configuration.md
      - Limits: limits.md
      - Upgrading: upgrading.md
  - Background:
      - Method: method.md
      - Reproducing the paper: reproduction.md
      - Performance: performance.md
      - Architecture: architecture.md

validation:
  anchors: warn
  omitted_files: warn

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            allow_inspection: false # the source is read, not imported, so the site builds with no compiler
            docstring_style: numpy
            docstring_options: { warnings: false }
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
