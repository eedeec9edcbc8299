// Package crash holds the tests that cut the power, fail calls and take nodes
// away under a ledger on in-memory nodes. Flags make them longer:
//
//	go test ./test/crash -exhaustive -seeds 5000 -timeout 2h
package crash
