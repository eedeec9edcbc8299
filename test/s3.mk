.PHONY: test-s3 test-ceph bench-s3

test-s3:
	$(call need,fuse3)
	$(GO_TEST) -count 1 -parallel 4 -timeout 20m ./internal/node/s3
	$(GO_TEST) -count 1 -parallel 3 -timeout 20m -run '^TestS3' ./test/integration $(S3_FLAGS)

# The same tests, with Ceph's gateway in place of gofakes3.
test-ceph: S3_FLAGS ?= -s3-mib=128
test-ceph:
	scripts/ceph $(MAKE) test-s3 S3_FLAGS='$(S3_FLAGS)'

# Sequential rates with and without 20 ms added to each request, and the cost of a repair.
bench-s3: S3_FLAGS ?= -s3-mib=512 -benchtime 3x
bench-s3:
	$(call need,fuse3)
	$(GO_TEST) -v -timeout 20m -run '^TestS3RepairDownloads' -bench '^BenchmarkS3' ./test/integration $(S3_FLAGS)
