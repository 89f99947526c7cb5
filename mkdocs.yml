site_name: bayesjm
site_description: Joint models of a functional history and a later, interval-censored event
# So that the built site can be read from disk, without a server.
use_directory_urls: false

theme:
  name: readthedocs
  # Code is coloured when the site is built, so that pages load nothing from elsewhere.
  highlightjs: false

nav:
  - Home: index.md
  - Guide:
      - Getting started: getting-started.md
      - The model and its priors: model.md
      - Preparing data: data.md
      - Fitting: fitting.md
      - Monte Carlo EM: mcem.md
      - Prediction: prediction.md
      - Checking a model: checks.md
      - From a symptom to its remedy: symptoms.md
      - The report, and sharing: sharing.md
      - From a fit to a paper: manuscript.md
      - Real diaries: diaries.md
      - Real trials: trials.md
      - Other designs: designs.md
      - The PyMC graph: graph.md
      - Your own family or effect: extending.md
      - Saving, the cache and clusters: machines.md
  - Evidence:
      - Validation: validation.md
      - Performance: performance.md
  - Reference:
      - Command line: command-line.md
      - Python API: api.md
      - The saved format: saved-format.md
      - Upgrading: upgrading.md
      - A map of the code: code-map.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            # Dataclasses need their signatures before the script parses their docstrings.
            extensions: [dataclasses, scripts/api_page.py]
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
