site_name: krcd
site_description: Test observational data for signs of an unmeasured confounder
theme:
  name: readthedocs
  navigation_depth: 2
extra_css:
  - tables.css
nav:
  - index.md
  - which-check.md
  - Learn:
      - tutorial-cohort.md
      - tutorial.md
      - claims.md
  - Do:
      - data.md
      - files.md
      - sampling.md
      - measures.md
      - effect.md
      - corrections.md
      - hausman.md
      - power.md
      - report.md
      - r.md
      - cli.md
  - Understand:
      - method.md
      - real-data.md
      - baselines.md
  - Look up:
      - results.md
      - glossary.md
      - api.md
      - calibration.md
      - paper.md
      - speed.md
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
