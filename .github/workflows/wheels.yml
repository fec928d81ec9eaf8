name: Wheels

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  build:
    name: Build every wheel
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - run: python -m pip install 'pip>=25.1'
      - run: python -m pip install --group wheels
      - run: python scripts/wheels.py dist
      - uses: actions/upload-artifact@v4
        with:
          name: wheels
          path: dist/*.whl

  check:
    name: Run the wheel on ${{ matrix.os }}
    needs: build
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, ubuntu-24.04-arm, windows-latest, macos-latest, macos-15-intel]
    runs-on: ${{ matrix.os }}
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - uses: actions/download-artifact@v5
        with:
          name: wheels
          path: dist
      - name: Install the wheel that fits
        run: |
          python -m pip download --no-index --no-deps --find-links dist --dest chosen gpudiff
          python -m pip install chosen/*.whl
      - run: gpudiff doctor
      - run: python -c "import gpudiff; gpudiff.denoise([[1.0, 2.0]], backend='native')"
