name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0  # A test runs the examples in the docs of the last release.
          persist-credentials: false
      - run: sudo --preserve-env=CI .ci/run
