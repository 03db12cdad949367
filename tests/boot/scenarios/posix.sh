#!/bin/bash
# The POSIX tests of tests/mounted, with pjdfstest and fsx, and those of file handles, overlays and remounts.
# shellcheck disable=SC2034 # scripts/boot reads them.
TIME_OUT=7200
NEEDS=mounted-tests

boot_1() { mounted_tests posix:: serving::; }
