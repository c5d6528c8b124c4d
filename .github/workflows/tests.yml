# The code tests and a smoke run, where students work. `.ci/run` has every check, for Debian.
name: tests
on: [push, pull_request]
permissions:
  contents: read

jobs:
  systems:
    strategy:
      fail-fast: false
      matrix:
        system: [ubuntu-latest, windows-latest, macos-latest, macos-15-intel]
        python: ["3.11", "3.14"]
    runs-on: ${{ matrix.system }}
    timeout-minutes: 60
    steps: # with each system's defaults: on Windows, its code page and CRLF checkouts
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: python paper_replication.py --make
      - run: git diff --exit-code
      - run: python paper_replication.py --paper --quick
      - run: python paper_replication.py --test code -m "not wheel and not browser"

  colab-versions:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: python -m pip install --constraint tests/colab.txt .
      - run: varnpf --only 01 02 03 04 05 06 --out lessons
