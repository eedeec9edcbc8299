.PHONY: test-crash fuzz
FUZZ_TIME ?= 30s

# Power cuts and faults at every I/O on every layout, and many seeds of chaos.
test-crash:
	go test -count 1 -timeout 2h ./test/crash -exhaustive -seeds 5000

# Each fuzz target in turn.
fuzz:
	grep -rHo --include '*_test.go' '^func Fuzz[A-Za-z0-9]*' . | while IFS=': ' read -r file _ name; do \
		go test -run '^$$' -fuzz "^$$name\$$" -fuzztime $(FUZZ_TIME) "$${file%/*}" || exit; done
