site_name: gzattn
site_description: Compression-guided sparse attention for llama.cpp, transformers and PyTorch
use_directory_urls: false
hooks: [docs/_site/home.py]
exclude_docs: |
  /_site/
  /study/**/*.json*
  /study/**/*.html
  /study/**/*.md

nav:
  - Home: index.md
  - Guides:
      - A long document in llama.cpp: guide-llama.md
      - A pretrained model: guide-pretrained.md
      - A model of your own: guide-own-model.md
      - Training from the command line: training.md
  - Reference:
      - api.md
      - masks.md
      - links.md
      - attention.md
      - clusters.md
      - transformers.md
      - check.md
      - model.md
      - data.md
      - formats.md
      - studies.md
      - gpu.md
      - changelog.md
  - Findings:
      - results-pretrained.md
      - results-lz.md
      - results.md
      - paper.md
      - performance.md

# `make docs` is strict, so each of these fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_options: { warnings: false }
            docstring_section_style: list
            extensions: [docs/_site/signatures.py]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_overloads: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
