site_name: vlphys
site_dir: build/site
strict: true
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
hooks: [docs/generated_pages.py]
exclude_docs: "*.py"
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions: [tables, pymdownx.superfences, pymdownx.highlight, { toc: { permalink: true } }]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options: { show_root_heading: true, show_source: false, show_bases: false, filters: ["!^_"] }
nav:
  - index.md
  - quickstart.md
  - Guides: [predict.md, serving.md, training.md, data.md, evaluation.md, api.md, extending.md, reproduce.md]
  - Methods: [method.md, backbones.md, baselines.md, results.md, speed.md]
  - Reference: [interface.md, fields.md, flags.md, limits.md]
  - Development: [contributing.md, architecture.md]
