name: Tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        system: [ubuntu-latest, windows-latest, macos-latest, macos-15-intel]
        python: ["3.11", "3.14"]
        include:
          - {system: ubuntu-latest, python: "3.12"}
          - {system: ubuntu-latest, python: "3.13"}
    runs-on: ${{ matrix.system }}
    timeout-minutes: 60
    steps:
      - run: git config --global core.autocrlf false
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - name: Install and run as a user would
        run: |
          python -m pip install .
          fastbms run paper --trials 200 --workers 2 --out runs/paper.h5
      - if: runner.os == 'Windows'
        run: command -v make || choco install make --no-progress
      - if: runner.os == 'Linux' && matrix.python == '3.11'
        run: make lint PYTHON=python
      - run: make test PYTHON=python
