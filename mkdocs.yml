site_name: torchphase
site_description: Phase retrieval in PyTorch
use_directory_urls: false # so that site/index.html opens without a server
exclude_docs: "*.py\n__pycache__/"
hooks: [docs/hooks.py]
watch: [README.md, configs, examples, torchphase]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]

extra_css: [wide.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.details
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            extensions: [unpack_typeddict]
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            show_bases: false

# docs/hooks.py writes overview.md, gallery.md, configs.md and reference/.
nav:
  - Start:
      - Your own data: index.md
      - Overview: overview.md
      - Gallery: gallery.md
  - Tasks:
      - optics.md
      - pupils.md
      - transmission.md
      - files.md
      - large_scans.md
      - troubleshooting.md
      - calibration.md
      - priors.md
      - solvers.md
      - training.md
      - devices.md
  - Figures:
      - robustness.md
      - unseen.md
      - measured.md
      - speed.md
      - papers.md
  - Reference:
      - conventions.md
      - reference/reconstruction.md
      - reference/operators.md
      - reference/solvers.md
      - reference/initializers.md
      - reference/priors.md
      - reference/noise.md
      - reference/metrics.md
      - reference/io.md
      - reference/training.md
      - configs.md
      - releases.md
  - For authors:
      - architecture.md
      - reference/hooks.md
