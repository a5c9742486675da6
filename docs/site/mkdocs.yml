# `make docs` builds the site from this file. It fetches nothing, neither while it is built nor when it is read.
site_name: daskrecon
docs_dir: ..
site_dir: ../../build/site
use_directory_urls: false  # so that it can be read from the disk
exclude_docs: |
  /site/*
  !/site/style.css
hooks: [hooks.py]
extra_css: [site/style.css]

theme:
  name: readthedocs
  highlightjs: false  # It would be fetched; Pygments colours the code instead.

# The search needs a web server.
plugins: []

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc: {permalink: true}

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Overview: index.md
  - start.md
  - Guides:
      - waves.md
      - hmi.md
      - data.md
      - trust.md
      - results.md
      - statistics.md
      - cells.md
      - clusters.md
  - Background:
      - method.md
      - accuracy.md
      - performance.md
  - Reference:
      - commands.md
      - python.md
      - formats.md
      - deploy.md
      - code.md
