site_name: gpytorch_het
site_description: Gaussian processes for experiments whose noise varies
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: "*.py"
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, search.highlight]

extra_css: [formulas.css]

markdown_extensions:
  - tables
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            heading_level: 3
            inherited_members: true
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start here: index.md
  - Tutorials:
      - tutorials/1_motorcycle.md
      - tutorials/2_your_own_exact_gp.md
      - tutorials/3_replicate_or_explore.md
      - tutorials/4_optimisation.md
      - tutorials/5_contours.md
      - tutorials/6_heavy_tails_and_calibration.md
      - tutorials/7_large_and_nonstationary.md
      - tutorials/8_campaign_from_a_spreadsheet.md
  - How to:
      - Work with spreadsheets:
          - command_line.md
          - files.md
          - report.md
      - Model runs:
          - models.md
          - tables.md
          - untidy_data.md
          - large_data.md
          - saving.md
      - Plan runs:
          - sequential_design.md
          - campaigns.md
          - spaces.md
          - record.md
          - noise_goals.md
          - earlier_campaign.md
          - simulators.md
      - botorch.md
  - Reference:
      - Commands and data:
          - commands.md
          - file_rules.md
          - table_rules.md
          - report_contents.md
          - file_format.md
      - Models:
          - model_options.md
          - screening.md
          - approximation.md
          - pitfalls.md
          - maths.md
      - Designs:
          - planning.md
          - criteria.md
          - space_rules.md
          - record_rules.md
          - checkpoints.md
          - seeds.md
          - trust_region.md
      - compatibility.md
      - migrating.md
      - api.md
      - benchmarks.md
      - ablations.md
  - Project:
      - changelog.md
      - contributing.md
      - development.md
