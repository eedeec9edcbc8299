.PHONY: test-ceph bench-s3

# The tests of S3 nodes against Ceph's gateway in place of gofakes3.
test-ceph:
	$(call need,fuse3)
	scripts/ceph $(MAKE) test-s3 S3_FLAGS=-s3-mib=256

.PHONY: test-s3
test-s3:
	$(GO_TEST) -count 1 -parallel 4 -timeout 20m ./internal/node/s3
	$(GO_TEST) -count 1 -parallel 2 -timeout 20m -run '^TestS3' ./test/integration $(S3_FLAGS)

# Sequential rates with and without 20 ms added to each request, and the cost of a repair.
bench-s3:
	$(call need,fuse3)
	$(GO_TEST) -v -timeout 20m -run '^TestS3RepairDownloads' -bench '^BenchmarkS3' -benchtime 3x ./test/integration -s3-mib=512
