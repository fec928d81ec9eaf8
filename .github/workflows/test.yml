name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  everything:
    name: Every test that needs no data set, with the emulated GPU
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: scripts/test --quiet

  systems:
    name: The CPU backends on ${{ matrix.os }}
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04-arm, windows-latest, macos-latest, macos-15-intel]
    runs-on: ${{ matrix.os }}
    defaults:
      run:
        shell: bash
    env:
      GPUDIFF_TEST_BACKENDS: numpy,native
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - run: python -m pip install 'pip>=25.1'
      - run: python -m pip install --editable '.[all]' --group test
      - run: gpudiff doctor
      - run: gpudiff batch examples/noisy out --report --backend native
      # The other tests need Linux's signals, terminals or tools.
      - run: >-
          pytest --quiet --numprocesses auto tests/arrays tests/formats tests/noise tests/api
          tests/methods tests/operations tests/released
          tests/batch/test_locking.py tests/pipeline/test_stores.py
