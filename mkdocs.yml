site_name: polars_cast
site_description: What a staggered rollout did, unit by unit and period by period.
strict: true
use_directory_urls: false # so that the built pages open from disk too
exclude_docs: |
  *.py
  __pycache__/
hooks:
  - docs/site_hooks.py

theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.sections
    - search.highlight

nav:
  - Home: index.md
  - Guides:
      - guides/policy.md
      - guides/marketing.md
      - guides/pipeline.md
      - recipes.md
  - Manual:
      - intervals.md
      - input.md
      - Problems: problems.md
      - scale.md
      - migrating.md
  - Reference:
      - reference.md
      - reference/results.md
      - reference/checks.md
      - reference/charts.md
      - reference/planning.md
  - Benchmarks:
      - benchmarks.md
      - benchmarks/sales.md
      - benchmarks/decisions.md
      - benchmarks/nightly.md
      - benchmarks/policy.md
      - benchmarks/dirty.md
      - benchmarks/speed.md
  - Background:
      - method.md
      - architecture.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc:
      permalink: true
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
