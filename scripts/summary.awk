# Prints the summary that scripts/test ends with.
#
#   awk -v status=CARGOS_EXIT_CODE -f scripts/summary.awk CARGOS_OUTPUT LEFT_OUT
#
# LEFT_OUT has a line "TEST needs WHAT" for each test that skipped all or part of itself. Cargo
# counts those as passed.

{ gsub(/\033(\[[0-9;]*m|\(B)/, "") }

FILENAME == ARGV[2] {
    # A test may say so twice, and may fail in the part that it did run.
    if (!($1 in has_failed) && !($1 in is_left_out)) {
        is_left_out[$1]
        passed--
        left_out++
        reasons[$0]
    }
    next
}

/^running [0-9]+ tests?$/ { started++ }

/^test .* \.\.\. ignored/ {
    sub(/^test /, "")
    sub(/ \.\.\. ignored, /, " is ignored: ")
    sub(/ \.\.\. ignored$/, " is ignored")
    reasons[$0]
    named_ignored++
}

# A test program ends with "failures:", the indented names, and its result.
/^failures:$/ { names = "" }
/^    [^ ]+$/ { names = names $0 }

/^test result: / {
    finished++
    passed += $4
    failed += $6
    ignored += $8
    for (i = $6 ? split(names, failures) : 0; i > 0; i--) has_failed[failures[i]]
}

END {
    left_out += ignored
    print ""
    if (left_out) {
        print "Left out, in whole or in part:"
        fflush()
        for (reason in reasons) print "  " reason | "sort"
        close("sort")
        if (ignored > named_ignored) print "  " ignored - named_ignored " ignored, which Cargo did not name"
    }

    if (started > finished) {
        print "Test programs that ended without a result, and are not counted: " started - finished
    } else if (status != 0 && !failed) {
        print "cargo test failed with exit code " status "; see above."
    }
    printf "%d passed, %d failed, %d left out\n", (passed > 0 ? passed : 0), failed, left_out
}
