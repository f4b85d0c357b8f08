site_name: krcd
site_description: Test observational data for signs of an unmeasured confounder
theme:
  name: readthedocs
  navigation_depth: 2
nav:
  - index.md
  - tutorial.md
  - Using it:
      - data.md
      - files.md
      - sampling.md
      - results.md
      - effect.md
      - corrections.md
      - power.md
      - report.md
      - r.md
      - cli.md
  - Trusting it:
      - real-data.md
      - method.md
      - calibration.md
      - hausman.md
      - baselines.md
      - paper.md
      - speed.md
  - api.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options:
              warn_unknown_params: false
            docstring_section_style: list
            heading_level: 3
            inherited_members: true
            members_order: source
            show_root_heading: true
            show_source: false
