name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        debian: [12, 13] # Python 3.11 with R 4.2, and Python 3.13 with R 4.5
    runs-on: ubuntu-latest
    container: debian:${{ matrix.debian }}
    timeout-minutes: 30
    env:
      LANG: C.UTF-8
    steps:
      - uses: actions/checkout@v4
      - run: bash .ci/run
