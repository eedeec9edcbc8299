.PHONY: test-crash fuzz
FUZZ_TIME ?= 30s

# Power cuts and faults at every I/O on every layout, many seeds of chaos, and each
# stripe of many volumes spoiled in turn.
test-crash:
	GOGC=400 go test -count 1 -timeout 3h ./test/crash -exhaustive -seeds 5000 -contests 300
	go test -count 1 -timeout 1h ./internal/volume -run Lost -pasts 25

# Each fuzz target in turn.
fuzz:
	grep -rHo --include '*_test.go' '^func Fuzz[A-Za-z0-9]*' . | while IFS=': ' read -r file _ name; do \
		go test -run '^$$' -fuzz "^$$name\$$" -fuzztime $(FUZZ_TIME) "$${file%/*}" || exit; done
