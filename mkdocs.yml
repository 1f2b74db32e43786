site_name: sf-bosonic
site_description: Bosonic qubits (GKP, cat, Fock) in Strawberry Fields

nav:
  - Getting started: index.md
  - Guide:
      - operations.md
      - state.md
      - gkp.md
      - codes.md
      - sources.md
      - design.md
      - studies.md
      - files.md
      - accuracy.md
      - compatibility.md
  - Tutorials: []  # docs/hooks/pages.py fills in this section and the next.
  - Reference: []
  - About:
      - paper.md
      - validation.md
      - performance.md
      - architecture.md
      - contributing.md
      - changelog.md
      - citation.md
      - licence.md

hooks: [docs/hooks/pages.py]
exclude_docs: /hooks/
watch: [sf_bosonic, tutorials]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # Web fonts would need the network.
  icon:
    logo: material/blur
  palette:
    primary: indigo
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes
    - navigation.tabs
    - toc.follow
extra_css: [assets/manual.css]
extra:
  polyfills: [assets/iframe-worker.js]

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search:
      separator: '[\s\-_,:!=\[\]()"`/]+|\.(?!\d)|&[lg]t;'
  - offline  # The site also works when opened as files.
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/hooks/docstrings.py]
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false  # One entry may describe several arguments.
              returns_multiple_items: false
              returns_named_value: false
            line_length: 80
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
