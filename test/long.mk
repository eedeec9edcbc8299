.PHONY: test-kills test-chaos test-differential test-upgrades bench-service
# The storage format of the first three; 0 runs each format.
FORMAT ?= 2
LONG_TEST = $(GO_TEST) -count 1 -timeout 2h

test-kills:
	$(call need,$(TEST_PACKAGES))
	$(LONG_TEST) ./test/posix -run TestKillLosesNothingSynced -kills 500 -format $(FORMAT)

test-chaos:
	$(call need,$(TEST_PACKAGES))
	$(LONG_TEST) ./test/integration -run 'TestChaos$$' -chaos 10m -format $(FORMAT)

test-differential:
	$(call need,$(TEST_PACKAGES))
	$(LONG_TEST) ./test/posix -run TestAgainstAPlainDirectory -seeds 40 -steps 6000 -format $(FORMAT)

test-upgrades:
	$(call need,fuse3)
	$(LONG_TEST) ./test/integration -run TestUpgradeKilledAtRandomMoments -upgrades 100

# Reads beside a slow node, snapshots of 100,000 files, and compaction of 1 GiB.
bench-service:
	$(call need,fuse3)
	$(LONG_TEST) ./test/integration -run '^$$' -bench ReadsWithASlowNode -benchtime 10s
	$(LONG_TEST) ./test/integration -run '^$$' -bench Snapshot -benchtime 3x
	$(LONG_TEST) ./test/posix -run '^$$' -bench IdleCompaction -benchtime 1x
