site_name: torchfej
site_description: Fast image restoration in PyTorch
theme:
  name: material
  font: false
nav:
  - index.md
  - A photograph:
      - When the blur is unknown: photographs.md
      - Deblurring files: deblurring.md
  - A microscope or telescope:
      - Micrographs and star fields: science.md
      - Getting a point-spread function: psf.md
  - A torch model:
      - Layers: layers.md
      - GPUs, compiling and exporting: deploying.md
  - A problem of your own:
      - Describing it with sets: sets.md
      - Restoring from sets: restoring.md
      - Choosing a point: choosing.md
      - Configs: configs.md
  - The paper:
      - Result by result: paper.md
      - Its experiments: studies.md
  - Reference:
      - Python: reference.md
      - Docstrings: docstrings.md
      - Image and kernel files: files.md
      - The sensor: sensor.md
      - The method and its guarantees: method.md
      - The learned prior: prior.md
      - Benchmarks: benchmarks.md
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
