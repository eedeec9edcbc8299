.PHONY: test-s3 test-ceph test-stores bench-s3 bench-sftp bench-requests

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

# One volume across Garage, MinIO, rclone's server, OpenSSH and a directory, losing each in turn.
STORES := bin/tools/stores
test-stores: $(STORES)/bin/garage
	$(call need,fuse3 openssh-server)
	$(GO_TEST) -v -count 1 -timeout 20m -run '^TestRealStores$$' ./test/integration -stores $(abspath $(STORES))/bin

$(STORES)/bin/garage:
	@command -v micromamba >/dev/null || { echo "These servers come from conda-forge; install micromamba first." >&2; exit 1; }
	micromamba create -q -y -p $(abspath $(STORES)) --override-channels -c conda-forge garage minio-server rclone

# Sequential rates over SFTP with 20 ms added, against OpenSSH's own client.
bench-sftp:
	$(call need,fuse3 openssh-server)
	$(GO_TEST) -timeout 20m -run '^$$' -bench '^BenchmarkSFTP$$' -benchtime 3x ./test/integration

# Requests an hour, when idle and for a line a second. It counts for half an hour.
bench-requests:
	$(call need,fuse3)
	$(GO_TEST) -v -timeout 1h -run '^TestS3(SmallFiles|CheckOfARebuiltNodeReads)' -bench '^BenchmarkRequests$$' -benchtime 1x ./test/integration
