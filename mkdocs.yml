site_name: torchfej
site_description: Fast image restoration in PyTorch
theme:
  name: material
  font: false
nav:
  - index.md
  - A photograph whose blur is unknown: photographs.md
  - Deblurring files: deblurring.md
  - Image and kernel files: files.md
  - Micrographs and star fields: science.md
  - The sensor: sensor.md
  - Getting a point-spread function: psf.md
  - Describing a problem with sets: sets.md
  - Restoring from sets: restoring.md
  - Layers: layers.md
  - Configs: configs.md
  - The method and its guarantees: method.md
  - The learned prior: prior.md
  - The paper, result by result: paper.md
  - The paper's experiments: studies.md
  - Benchmarks: benchmarks.md
  - Architecture: architecture.md
  - Reference: reference.md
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
