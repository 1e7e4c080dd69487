name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  ci:
    runs-on: ubuntu-24.04
    # Without a cache the stack takes up to 35 minutes on two cores, and the tests 30 more.
    timeout-minutes: 150
    container:
      # scripts/build-stack links against Debian's MPI, MUMPS and HDF5, and is not tested with Ubuntu's.
      image: debian:12
      # An init process reaps the ranks of killed jobs. Eight ranks need more shared memory than Docker's 64 MB.
      options: --init --shm-size=2g
    env:
      FENICS_LDT_CACHE: /opt/fenics_ldt
      # A container may forbid one rank to read another's memory.
      OMPI_MCA_btl_vader_single_copy_mechanism: none
    steps:
      - name: Install what the checkout and the cache need
        run: |
          apt-get update -q
          apt-get install -y -q --no-install-recommends ca-certificates git make zstd

      - uses: actions/checkout@v5
        with:
          persist-credentials: false

      # The tools and the kernels stay out of the cache: kernels are compiled for one runner's processor.
      - name: Restore the stack
        id: stack
        uses: actions/cache/restore@v5
        with:
          path: ${{ env.FENICS_LDT_CACHE }}/stack-*
          key: stack-debian-12-${{ runner.arch }}-${{ hashFiles('scripts/build-stack') }}

      # With a restored stack, this installs only Debian's packages and the tools.
      - name: Build the stack
        run: scripts/with-stack python -m fenics_ldt doctor

      # Before the tests, so that a failing one does not cost the next run a build.
      - name: Save the stack
        if: steps.stack.outputs.cache-hit != 'true'
        uses: actions/cache/save@v5
        with:
          path: ${{ env.FENICS_LDT_CACHE }}/stack-*
          key: ${{ steps.stack.outputs.cache-primary-key }}

      - name: Lint, build the manual and test
        run: .ci/run
