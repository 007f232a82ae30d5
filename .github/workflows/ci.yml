name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: bash .ci/run

  image:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        base: ["debian:trixie-slim", "dolfinx/dolfinx:v0.11.0"]
    steps:
      - uses: actions/checkout@v4
      - run: docker build -f docker/Dockerfile --build-arg BASE=${{ matrix.base }} -t basix-quad-elements .
      - run: docker run --rm basix-quad-elements
      - run: docker run --rm basix-quad-elements mpirun -n 2 python3 demos/brinkman.py
