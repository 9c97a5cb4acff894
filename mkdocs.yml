site_name: torch_qpronto
site_description: Quantum control pulses by Newton's method, in PyTorch
site_dir: build/manual
strict: true

nav:
  - Overview: index.md
  - guide.md
  - robustness.md
  - Devices:
      - chips.md
      - spins.md
      - atoms.md
  - calibration.md
  - training.md
  - files.md
  - large-runs.md
  - method.md
  - architecture.md
  - performance.md
  - Reference:
      - reference/index.md
      - reference/systems.md
      - reference/problems.md
      - reference/pulses.md
      - reference/solving.md
      - reference/results.md
      - reference/devices.md
      - reference/calibration.md
      - reference/examples.md
      - reference/formats.md
      - reference/tensorboard.md
      - reference/command.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the site asks nothing of the network
  features: [content.code.copy, navigation.footer, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

extra_css: [style.css]
use_directory_urls: false # so that the pages also open as files

hooks: [scripts/manual_hooks.py]

plugins:
  - search:
      separator: '[\s\-.,()=]+'
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [scripts/manual_hooks.py]
            members: false # each page lists those that are public
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_labels: false
            show_source: false
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              returns_multiple_items: false
              returns_named_value: false
