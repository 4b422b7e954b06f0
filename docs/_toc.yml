# The order of the site's pages. Paths are from the top of the repository.
root: README
subtrees:
  - caption: First steps
    entries:
      - file: docs/getting-started
      - file: docs/rerun-the-paper
      - file: docs/tutorials
        entries:
          - glob: notebooks/*
  - caption: How-to guides
    entries:
      - file: docs/how-to/choose-a-method
      - file: docs/how-to/own-method
      - file: docs/how-to/sweeps
      - file: docs/how-to/own-data
      - file: docs/how-to/check-a-result
      - file: docs/how-to/time-signals
      - file: docs/how-to/other-sources
      - file: docs/how-to/scattering
      - file: docs/how-to/measured-scattering
  - caption: Explanation
    entries:
      - file: docs/theory
  - caption: Reference
    entries:
      - file: docs/reference
        subtrees:
          - caption: Arguments and details
            hidden: false
            maxdepth: 1
            entries:
              - glob: docs/api/*
      - file: docs/command-line
      - file: docs/formats
      - file: docs/development
  - caption: Measured results
    entries:
      - file: docs/results/sources
      - file: docs/results/scattering
      - file: docs/results/reliability
      - file: docs/results/speed
