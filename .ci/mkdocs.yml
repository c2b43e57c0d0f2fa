site_name: dptraj
docs_dir: ../docs
site_dir: ../out/site
use_directory_urls: false  # So that the site opens from disk.
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Which tool?: index.md
  - Recipes:
      - recipes/train.md
      - recipes/pytorch.md
      - recipes/monte-carlo.md
      - recipes/rare-events.md
      - recipes/mpc.md
      - recipes/replan.md
      - recipes/map.md
      - recipes/mission.md
      - recipes/mavlink.md
      - recipes/crazyflie.md
      - recipes/swarm.md
  - Guide:
      - solve.md
      - check.md
      - planning.md
      - routes.md
      - missions.md
      - corridors.md
      - maps.md
      - swarms.md
      - flying.md
      - command-line.md
      - formats.md
      - precision.md
      - compiling.md
  - glossary.md
  - api.md
  - Background:
      - benchmarks.md
      - method.md
      - code-map.md

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            # One entry may describe several arguments, and the types are in the signature.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_", "^__(call|getitem)__$"]
            heading_level: 3
            line_length: 80
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
