VERSION ?= $(shell git describe --tags --match 'v*' --dirty 2>/dev/null | sed 's/^v//' | grep . || echo 0.1.0)
SUDO    := $(if $(filter 0,$(shell id -u)),,sudo)
LINTER  := bin/tools/v2.15.0/golangci-lint
APIDIFF := bin/tools/v0.0.0-20261211212107-2c960c75c82f/apidiff
PROMTOOL := $(or $(shell command -v promtool),bin/tools/promtool)

# need installs the Debian packages that are missing.
need = @scripts/need $(1)

# Tests mount disks and change user, so they run as root. They are built as you.
AS_ROOT := $(if $(SUDO),sudo -E env "PATH=$(PATH)" GOCACHE=/root/.cache/go-build GOMODCACHE=$(shell go env GOMODCACHE))
GO_TEST  = go test $(if $(SUDO),-exec '$(AS_ROOT)')
TEST_PACKAGES := fuse3 gcc libc6-dev git rsync sqlite3 attr acl e2fsprogs xfsprogs btrfs-progs openssh-server restic

.PHONY: bin/lrcfs demo test bench bench-scale lint compat clean

bin/lrcfs:
	CGO_ENABLED=0 go build -trimpath -ldflags '-X main.release=$(VERSION)' -o $@ ./cmd/lrcfs

demo: bin/lrcfs
	$(call need,fuse3)
	@$(if $(shell test -w /dev/fuse && echo yes),,$(SUDO)) scripts/demo bin/lrcfs "$$(go env GOROOT)/src/crypto"

test:
	$(call need,$(TEST_PACKAGES))
	$(GO_TEST) -race -parallel 4 -timeout 20m ./...

bench: bin/lrcfs
	$(call need,fuse3 fio gocryptfs glusterfs-server iproute2 btrfs-progs)
	go build -o bin/bench ./test/bench
	$(SUDO) env LRCFS_KERNEL=$(LRCFS_KERNEL) bin/bench -source "$$(go env GOROOT)/src" $(BENCH)
	go test -run '^$$' -bench '^Benchmark(Encode|Decode|ReedSolomon)$$' -cpu 1 ./lrc

# Made-up volumes of 2 and 20 TB. It takes 45 GiB of disk and 3,300,000 inodes.
bench-scale: bin/lrcfs
	$(call need,fuse3 fio)
	go build -o bin/bench ./test/bench
	$(SUDO) bin/bench -source "$$(go env GOROOT)/src" -parts large $(BENCH)

lint: $(LINTER) $(PROMTOOL)
	CGO_ENABLED=0 GOARCH=arm64 go vet ./gf/...
	go build ./...
	go vet ./...
	$(LINTER) run
	$(PROMTOOL) check rules packaging/alerts.yml
	$(PROMTOOL) test rules packaging/alerts_test.yml

bin/tools/promtool:
	scripts/promtool $@

$(LINTER):
	GOBIN=$(abspath $(@D)) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(notdir $(@D))

compat: $(APIDIFF)
	$(call need,fuse3 git)
	scripts/compat $(APIDIFF)
	$(GO_TEST) -count 1 -run '^TestFrozenVolume' ./test/integration

$(APIDIFF):
	GOBIN=$(abspath $(@D)) go install golang.org/x/exp/cmd/apidiff@$(notdir $(@D))

clean:
	rm -rf bin dist

-include packaging/packaging.mk test/*.mk
