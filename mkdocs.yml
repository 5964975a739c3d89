site_name: lensing-core
site_dir: dist/site
theme: readthedocs
strict: true
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - Tutorial: [tutorial.md, python.md]
  - Guides:
      - large-scales.md
      - foregrounds.md
      - robust-r.md
      - publishing.md
      - your-own-data.md
      - survey.md
      - tracer.md
      - band-powers.md
      - sampling.md
      - cluster.md
  - Explanations: [ideas.md, footprints.md, second-stage.md, paper.md, performance.md, architecture.md]
  - Reference: [glossary.md, config.md, commands.md, inputs.md, api.md]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
