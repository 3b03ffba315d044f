site_name: pp_multiobj
site_description: Optimal power flow with several objectives for pandapower
theme:
  name: readthedocs
  highlightjs: false
hooks: [docs/hooks.py]
exclude_docs: |
  /*.py
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            heading_level: 3
            merge_init_into_class: true
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
nav:
  - Start: index.md
  - Tutorial: tutorial.md
  - Moving from pp.runopp: migrating.md
  - Guides:
      - An N-1 secure dispatch: guides/secure_dispatch.md
      - Redispatch: guides/redispatch.md
      - A day with storage: guides/storage_day.md
      - Unit commitment: guides/commitment.md
      - Hosting capacity: guides/hosting_capacity.md
      - Connecting a solar park: guides/solar_park.md
      - Open points and resupply: feeders.md
      - Transmission switching: transmission_switching.md
      - A hybrid AC/DC grid: guides/hybrid_grid.md
      - Cost against emissions: guides/emissions.md
      - The price of voltage security: guides/voltage_security.md
      - Several operators: guides/several_operators.md
  - Reference:
      - Objectives and constraints: objectives.md
      - Limits: limits.md
      - Devices: devices.md
      - Converters and DC grids: dc_grids.md
      - Controllers: controllers.md
      - Priorities and goals: priorities.md
      - Pareto fronts: fronts.md
      - N-1 security: contingencies.md
      - How contingencies are solved: contingency_method.md
      - Several periods: multiperiod.md
      - Storage: storage.md
      - Independent steps: independent_steps.md
      - Unit commitment: commitment.md
      - Reserves: reserves.md
      - Redispatch: redispatch.md
      - Hosting capacity: hosting_capacity.md
      - Flexibility area: flexibility.md
      - Transfer capacity: transfer_capacity.md
      - Sizes: sizes.md
      - Switching: switching.md
      - Loading margin: margin.md
      - Prices and settlement: prices.md
      - Impact on neighbours: neighbours.md
      - Flow-based domain: flow_based.md
      - Distributed OPF: distributed.md
      - Its interior-point method: distributed_interior_point.md
      - ADMM and the price exchange: distributed_admm.md
      - Contingencies across areas: distributed_security.md
      - Reactive dispatch: reactive_dispatch.md
      - Decentralised voltage control: voltage_control.md
      - Equivalents and tie lines: equivalents.md
      - Time series: time_series.md
      - MATPOWER cases: matpower.md
      - Pictures: plots.md
      - Time limits and progress: long_studies.md
      - Threads, processes and clusters: executors.md
      - Checked answers: checked.md
      - Replaying an optimum: replay.md
      - Saving and extending nets: saving.md
      - Warnings: warnings.md
      - When it fails: troubleshooting.md
      - When the limits cannot hold: infeasible.md
      - Extra columns: columns.md
      - API: api.md
      - Equations: equations.md
      - Solvers: solvers.md
      - Speed and accuracy: benchmarks.md
      - The papers: papers.md
      - Louie and Strunz: papers/louie.md
      - Milano et al.: papers/milano.md
      - Rosehart et al.: papers/rosehart.md
      - Iggland et al.: papers/iggland.md
      - Phulpin et al.: papers/phulpin.md
      - Other tools: comparison.md
      - Glossary: glossary.md
      - Extending the package: extending.md
      - Contributing: CONTRIBUTING.md
