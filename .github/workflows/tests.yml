name: tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  tests:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          # The last is python3. .ci/run also installs and runs the package on the oldest.
          python-version: |
            3.10
            3.11
      - run: .ci/run
