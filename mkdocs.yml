site_name: malgpro
use_directory_urls: false  # The site then opens from a folder, without a server.
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]

# docs/hooks.py makes index.md, reference.md and CONTRIBUTING.md.
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How-to guides:
      - Write a model: modelling.md
      - Find a feedback policy: feedback.md
      - Work in stages: stages.md
      - Use dynamic programming: dynamic.md
      - Size, price and run a plant: decisions.md
  - Explanations:
      - Can I trust this answer?: trust.md
      - How a fit works: training.md
      - Method: method.md
      - Results: results.md
      - Performance: performance.md
      - Architecture: architecture.md
  - Reference:
      - API: api.md
      - Docstrings: reference.md
      - Command line: configuration.md
      - Data files: data.md
      - Stored files: formats.md
      - Contributing: CONTRIBUTING.md

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: ["docs/hooks.py:FenceExamples"]
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_options: {warnings: false}
