# `make docs` builds this. Paths in `nav` are those of the repository, except for reference/, which
# is in pages/. To add a page, give it a line there. Notebooks are found by themselves.
site_name: plqjax
site_description: Robust regression in JAX, with a loss that tunes itself
docs_dir: pages
site_dir: ../../build/site
use_directory_urls: false
strict: true
watch: [.., ../../README.md, ../../notebooks, ../../plqjax]

nav:
  - Start:
      - README.md
      - docs/tutorial.md
  - How to:
      - docs/formulas.md
      - docs/effects.md
      - docs/fitting.md
      - docs/curves.md
      - docs/smoothing.md
      - docs/priors.md
      - docs/inference.md
      - docs/varying.md
      - docs/quantiles.md
      - docs/paths.md
      - docs/penalties.md
      - docs/simulation.md
      - docs/jax.md
      - docs/integrations.md
      - docs/data.md
      - docs/lowrank.md
  - How it works:
      - docs/methods.md
      - docs/mathematics.md
      - docs/paper.md
      - docs/architecture.md
  - Gallery:
      - notebooks/index.md
  - Reference:
      - Public names: docs/api.md
      - docs/benchmarks.md
      - reference/fitting.md
      - reference/regress.md
      - reference/curves.md
      - reference/smoothing.md
      - reference/penalties.md
      - reference/solvers.md
      - reference/inference.md
      - reference/rpca.md
      - reference/integrations.md
      - reference/plot.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks: [repository.py, gallery.py, formulas.py]

theme:
  name: material
  font: false # the theme would fetch its fonts from the web
  icon:
    logo: material/chart-bell-curve
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes
    - navigation.sections
    - navigation.tabs
    - search.highlight
    - toc.follow
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: material/weather-night, name: Dark mode }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: material/weather-sunny, name: Light mode }
extra_css: [assets/site.css]

markdown_extensions:
  - attr_list
  - md_in_html
  - tables
  - toc:
      permalink: true
      # GitHub's anchors, so that one link serves both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search:
      separator: '[\s\-,.()=]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            extensions: [signatures.py]
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            filters: ["!^_", "^__(call|add|mul)__$"]
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true
