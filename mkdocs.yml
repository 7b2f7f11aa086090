site_name: dgpfco_jax
strict: true
use_directory_urls: false  # So that the built pages also open as files.
hooks: [docs/site/pages.py, docs/site/mathematics.py]
exclude_docs: site/*.py
extra_css: [site/style.css]
watch: [README.md, CHANGELOG.md, CONTRIBUTING.md, benchmarks/README.md, notebooks]
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false  # One line may describe several arguments.
            docstring_section_style: list
            heading_level: 3
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Overview: index.md
  - glossary.md
  - Cosmology:
      - choosing.md
      - spectra.md
      - consensus.md
      - surveys.md
      - jax.md
  - Any curves:
      - your-data.md
      - questions.md
      - your-model.md
      - emulator.md
      - outputs.md
      - calibration.md
      - design.md
  - troubleshooting.md
  - Notebooks:
      - notebooks/1_one_curve.md
      - notebooks/2_all_cosmologies.md
      - notebooks/3_gradients_and_inference.md
      - notebooks/4_your_own_curves.md
      - notebooks/5_cosmic_shear.md
      - notebooks/6_several_fidelities.md
      - notebooks/7_your_own_model.md
      - notebooks/8_a_simulator_of_your_own.md
      - notebooks/9_desi_with_shear.md
  - The method:
      - model.md
      - noise.md
      - sampler.md
      - results.md
      - performance.md
      - benchmarks/README.md
      - citing.md
  - Reference:
      - api.md
      - reference.md
      - file-formats.md
      - CHANGELOG.md
      - architecture.md
      - CONTRIBUTING.md
