site_name: torchfej
site_description: Fast image restoration in PyTorch
theme:
  name: material
  font: false
nav:
  - index.md
  - Run an experiment: configs.md
  - The paper: paper.md
  - Solve a problem of your own: sets.md
  - Layers and GPUs: layers.md
  - Deblur files: deblurring.md
  - When the blur is unknown: photographs.md
  - Micrographs and star fields: science.md
  - Look up:
      - The learned prior: prior.md
      - The sensor: sensor.md
      - File formats: files.md
      - Benchmarks: benchmarks.md
      - Python: reference.md
      - Architecture: architecture.md
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            merge_init_into_class: true
            filters: ["!^_", "!^extra_repr$"]
            docstring_options: {warn_unknown_params: false}
