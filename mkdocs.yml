site_name: divker_torch
site_description: Scores of any SDE, diffusion models under any forward SDE, and fits of SDEs to data
strict: true
use_directory_urls: false  # so that the site also works from the disk
exclude_docs: hooks.py
hooks: [docs/hooks.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - tables
  - l2m4m:LaTeX2MathMLExtension  # browsers typeset MathML with no script
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # as on GitHub

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            members: false
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_signature_annotations: false
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options: {warnings: false}  # one entry may describe several arguments

nav:
  - index.md
  - Tutorials: [tutorial-training.md, tutorial-scores.md, tutorial.md]
  - How to:
      - estimator.md
      - systems.md
      - choosing-alpha.md
      - law.md
      - fitting.md
      - training.md
      - own-sde.md
      - own-loop.md
      - tables.md
      - spaces.md
      - checkpoints.md
  - Explanation: [method.md, accuracy.md, measurements.md, gallery.md]
  - Reference: [configuration.md, reference.md, architecture.md]
