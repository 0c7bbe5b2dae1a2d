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
      - guide/files.md
      - guide/triangles.md
  - Regression:
      - guide/glm.md
      - guide/hglm.md
  - Reserving:
      - guide/reserving.md
      - guide/reserve-review.md
      - guide/reserving-models.md
      - guide/credibility-ibnr.md
      - guide/portfolios.md
      - guide/calibrated-ranges.md
  - Experience rating:
      - guide/credibility.md
      - guide/bonus-malus.md
  - Mortality:
      - guide/graduation.md
      - evidence/graduation-checks.md
  - Large losses:
      - guide/large-losses.md
      - guide/exposure-curves.md
  - Aggregate losses:
      - guide/aggregate.md
      - guide/de-pril.md
      - guide/claim-counts.md
      - guide/ruin.md
  - Reference:
      - reference/equivalents.md
      - evidence/validation.md
      - evidence/recovery.md
      - evidence/benchmarks.md
      - reference/limits.md
      - reference/architecture.md
  - API:
      - reference/api/data.md
      - reference/api/regression.md
      - reference/api/reserving.md
      - reference/api/credibility.md
      - reference/api/graduation.md
      - reference/api/severity.md
      - reference/api/aggregate.md
