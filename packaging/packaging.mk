PREFIX  ?= /usr/local
DESTDIR ?=
ARCHES  := amd64 arm64

# The build runs as you, and only the copying as root, if the place needs that.
may_install = $(shell d='$(DESTDIR)$(PREFIX)'; until [ -e "$$d" ]; do d=$$(dirname "$$d"); done; [ -w "$$d" ] && echo yes)
installing  = $(if $(may_install),,$(SUDO)) env PREFIX='$(PREFIX)' DESTDIR='$(DESTDIR)'

.PHONY: install uninstall package test-package test-arm64

# sudo may hide Go. Then what was built before is installed.
install: $(if $(shell command -v go || test -x bin/lrcfs || echo missing),bin/lrcfs)
	@work=$$(mktemp -d) && trap 'rm -rf "$$work"' EXIT && \
		packaging/stage bin/lrcfs "$$work/lrcfs" && $(installing) sh "$$work/lrcfs/install"
	@echo "Installed $(DESTDIR)$(PREFIX)/bin/lrcfs"

uninstall:
	$(installing) packaging/install --remove

package: bin/lrcfs
	rm -rf dist
	set -e; for arch in $(ARCHES); do packaging/package $(VERSION) $$arch; done
	cd dist && sha256sum lrcfs* | tee SHA256SUMS

test-package: package
	$(call need,fuse3 git man-db systemd qemu-user-static zsh fish)
	go test -c -o bin/integration.test ./test/integration
	$(AS_ROOT) unshare --pid --mount-proc --kill-child packaging/test $(VERSION)

test-arm64:
	$(call need,qemu-user-static)
	CGO_ENABLED=0 GOARCH=arm64 go test -exec qemu-aarch64-static -timeout 60m ./gf/... ./lrc/...
