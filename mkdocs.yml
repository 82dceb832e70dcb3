site_name: ctrlsim
site_description: A block-diagram simulator that stabilises large simulators from few calls
# The built site then also works from a folder, without a server.
use_directory_urls: false

theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2

extra_css: [site.css]
hooks: [docs/hooks.py]
exclude_docs: |
  /hooks.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc:
      permalink: true
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warnings: false
            docstring_section_style: list
            heading_level: 3
            members_order: source
            filters: ["!^_"]
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            merge_init_into_class: true

nav:
  - Start:
      - index.md
      - tutorial.md
      - examples/README.md
  - Simulate:
      - simulating.md
      - blocks.md
      - own-block.md
      - time.md
      - rewiring.md
      - drawing.md
      - sweeps.md
  - Stabilise:
      - auto.md
      - sensors.md
      - verified.md
      - real-simulators.md
      - own-plant.md
      - plants.md
      - from-data.md
      - outside-simulator.md
      - analysis.md
  - Files and the command:
      - command.md
      - files.md
      - fmu.md
      - export.md
  - Measurements:
      - paper.md
      - lqr-comparison.md
      - speed.md
  - Look up:
      - reference.md
      - architecture.md
