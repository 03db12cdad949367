#!/bin/bash
# The tests of tests/mounted in which drives leave, fail, hang and return.
# shellcheck disable=SC2034 # scripts/boot reads them.
TIME_OUT=2400
NEEDS=mounted-tests

boot_1() { mounted_tests drives::{departures,faults,outage,branches}:: layout::rebuild::; }
