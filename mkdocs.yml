site_name: glmact
site_description: Actuarial methods as formula-driven regressions
site_dir: build/docs
use_directory_urls: false  # so that the built pages also open from disk
strict: true
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from the network
  navigation_depth: 2
extra_css: [style.css]
hooks: [docs/hooks.py]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight:
      noclasses: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 2
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_root_toc_entry: false
            show_source: false
            show_bases: false
            filters: ["!^_"]

nav:
  - Home: index.md
  - Data:
      - files.md
      - triangles.md
  - Regression:
      - glm.md
      - hglm.md
  - Reserving:
      - reserving.md
      - reserve-review.md
      - reserving-models.md
      - credibility-ibnr.md
      - portfolios.md
      - calibrated-ranges.md
  - Experience rating:
      - credibility.md
      - bonus-malus.md
  - Mortality:
      - graduation.md
      - graduation-checks.md
  - Large losses:
      - large-losses.md
      - exposure-curves.md
  - Aggregate losses:
      - aggregate.md
      - de-pril.md
      - claim-counts.md
      - ruin.md
  - Reference:
      - equivalents.md
      - validation.md
      - recovery.md
      - benchmarks.md
      - limits.md
      - architecture.md
  - API:
      - api/data.md
      - api/regression.md
      - api/reserving.md
      - api/credibility.md
      - api/graduation.md
      - api/severity.md
      - api/aggregate.md
