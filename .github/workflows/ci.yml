name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          # The last one becomes python3; the script finds the newer one by itself.
          python-version: |
            3.13
            3.11
          cache: pip
      - run: .ci/run
        env:
          DET_DOCS_DOWNLOAD: "1"
