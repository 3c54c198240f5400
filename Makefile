PREFIX  ?= /usr/local
BINDIR  ?= $(PREFIX)/bin
# sudo resets PATH, so Go is also looked for where it is usually installed.
GO      ?= $(shell packaging/find-go)
MODULES := $(patsubst %/go.mod,%,$(wildcard */go.mod))
TOOLS   := $(wildcard sdme*/cmd/sdme-* sdme-*)
VERBS   ?= $(patsubst sdme-%,%,$(notdir $(TOOLS)))
# Every install needs the plumbing, and some verbs have their own.
HELPERS  = $(if $(filter exec fs kube run,$(VERBS)),agent) $(if $(filter kube,$(VERBS)),probe) $(if $(filter try,$(VERBS)),apply undo diff) $(if $(filter try run,$(VERBS)),gateway)
PROGRAMS = sdme $(sort $(addprefix sdme-,mount $(VERBS) $(HELPERS)))
VERSION ?= $(shell sed -n 's/^var Version = "\(.*\)"/\1/p' lib/toolset/toolset.go)
FUZZTIME ?= 20s
# Test hosts spend part of their time waiting, so there is one more of them than of CPUs.
PARALLEL ?= $(shell expr $$(nproc) + 1)
VARIANTS ?= forky btrfs xfs rpm pacman selinux
DIST    ?= dist
ARCHES  ?= amd64 arm64
FORMATS ?= deb rpm archlinux
# The same source and Go give the same bytes, wherever they are built.
BUILD    = '$(GO)' build -ldflags='-s -w -buildid= -X sdme/lib/toolset.Version=$(VERSION)'
NFPM    := github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0
LINTER  := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
MINISIGN := aead.dev/minisign/cmd/minisign@v0.3.0
APIDIFF := golang.org/x/exp/cmd/apidiff@v0.0.0-20261121134650-e1094eeca1b5
ACTIONLINT := github.com/rhysd/actionlint/cmd/actionlint@v1.7.12

export PATH := $(dir $(GO)):$(PATH)
export CGO_ENABLED := 0
# Building, testing and linting then share one set of compiled dependencies.
export GOFLAGS += -buildvcs=false -trimpath
# Property tests draw the same cases in every run, unless given another seed.
export RAPID_SEED ?= 1

# What root builds in a user's checkout stays the user's. This shell sees to that after each command.
ifeq ($(shell [ "$$(id -u)" = 0 ] && [ "$$(stat -c %u .)" != 0 ] && echo yes),yes)
SHELL := packaging/give-back
endif

.PHONY: build help run test unit race cover soak matrix lint api bench install uninstall dist packages clean

build: ## Build every tool into bin/
	@test -n '$(GO)' || { echo 'Go is not installed; install it, or run: make GO=/path/to/go' >&2; exit 1; }
	$(BUILD) -o bin/ $(addprefix ./,sdme $(TOOLS))
	@# Under SELinux, systemd may not execute a file that has the label of a home directory.
	@[ ! -e /sys/fs/selinux/enforce ] || chcon -t sdme_exec_t bin/sdme-mount bin/sdme-gateway bin/sdme-pod 2>/dev/null || chcon -t bin_t bin/*

help: ## List the targets
	@sed -n 's/^\([a-z]*\):.*## \(.*\)/\1\t\2/p' Makefile | expand -t 12

run: build ## Install what is missing, and open a shell in a throw-away clone of this machine (root)
	@packaging/install-deps run
	@if [ -t 0 ] && [ -t 1 ]; then bin/sdme new --rm; code=$$?; [ $$code != 125 ]; else \
		bin/sdme new --rm -- sh -c 'echo "$$(uname -n): systemd is $$(systemctl is-system-running)"' </dev/null; fi

test: build ## Run every test (root)
	@packaging/install-deps run test && packaging/install-deps share
	SDME_TEST_ALL=1 '$(GO)' test -count=1 -timeout 60m -parallel $(PARALLEL) $(patsubst %,./%/...,$(MODULES))

unit: ## Run the tests that need no root
	'$(GO)' test -short $(patsubst %,./%/...,$(MODULES))

race: ## Run those under the race detector
	CGO_ENABLED=1 '$(GO)' test -race -short $(patsubst %,./%/...,$(filter-out tests,$(MODULES)))

cover: ## Report the coverage of the unit and end-to-end tests together (root)
	@packaging/install-deps run test && packaging/install-deps share
	PARALLEL=$(PARALLEL) tests/cover $(patsubst %,./%/...,$(filter-out tests,$(MODULES)))

soak: build ## Run the long forms of the tests that break things, and fuzz every parser (root)
	@packaging/install-deps run test
	SOAK=1 '$(GO)' test -count=1 -timeout 5h -parallel $(PARALLEL) ./tests -run 'TestScripts/(^vm$$|killed|crowd|full-disk|misbehave|quoting)'
	grep -r --include='*_test.go' -o '^func Fuzz[A-Za-z]*' $(MODULES) | while IFS=': ' read -r file _ name; do \
		'$(GO)' test "./$${file%/*}" -run '^$$' -fuzz "^$$name\$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 1s || exit; done

matrix: build ## Run the core scripts on other kinds of host; VARIANTS="forky xfs" picks some (root)
	@packaging/install-deps run test
	$(if $(filter rpm pacman,$(VARIANTS)),$(MAKE) -o build packages DIST=.cache/matrix ARCHES=$$('$(GO)' env GOARCH) FORMATS='rpm archlinux')
	for variant in $(VARIANTS); do scripts='system-(new|exec|diff|try|apply|snapshot)'; [ $$variant != selinux ] || scripts=vm; \
		echo "on $$variant:"; SDME_TEST_VARIANT=$$variant '$(GO)' test -count=1 -timeout 60m -parallel $(PARALLEL) ./tests \
			-run "TestScripts/^$$scripts\$$" || failed=1; done; [ -z "$$failed" ]

lint: ## Run go vet, golangci-lint and actionlint
	'$(GO)' vet $(patsubst %,./%/...,$(MODULES))
	GOBIN='$(CURDIR)/.cache' GOWORK=off '$(GO)' install $(LINTER)
	.cache/golangci-lint run $(patsubst %,./%/...,$(MODULES))
	GOBIN='$(CURDIR)/.cache' GOWORK=off '$(GO)' install $(ACTIONLINT)
	.cache/actionlint .github/workflows/*.yml

api: ## Check that lib is compatible with the last release
	GOBIN='$(CURDIR)/.cache' GOWORK=off '$(GO)' install $(APIDIFF)
	tests/check-api '$(CURDIR)/.cache/apidiff'

bench: build ## Compare with other tools in a test host; ROWS="boot exec" picks rows (root)
	@packaging/install-deps run test
	$(BUILD) -o .cache/ ./tests/cmd/peer
	bash -o pipefail -c "'$(GO)' run ./tests/cmd/in-test-host /opt/sdme/tests/bench/run $(ROWS) | tee .cache/bench.md"
	$(if $(ROWS),,awk -f tests/bench/chart .cache/bench.md >.cache/speed.svg && mv .cache/speed.svg docs/speed.svg)

install: build ## Install into PREFIX, under DESTDIR; VERBS="new ps rm" picks verbs
	BINDIR='$(DESTDIR)$(BINDIR)' packaging/stage bin '$(DESTDIR)$(PREFIX)' $(PROGRAMS)

uninstall: ## Remove the programs; containers and settings stay
	cd '$(DESTDIR)$(BINDIR)' && rm -f $(PROGRAMS)
	cd '$(DESTDIR)$(PREFIX)' && rm -f $(PROGRAMS:%=share/man/man1/%.1) \
		share/bash-completion/completions/sdme share/zsh/site-functions/_sdme share/fish/vendor_completions.d/sdme.fish

dist: $(ARCHES:%=cross-%) ## Write a release into dist/, for sdme upgrade; MINISIGN_KEY=FILE signs it
	rm -rf '$(DIST)/$(VERSION)' && mkdir -p '$(DIST)/$(VERSION)'
	for arch in $(ARCHES); do for p in $(PROGRAMS); do \
		cp .cache/$$arch/$$p "$(DIST)/$(VERSION)/$$p-$$(echo $$arch | sed 's/amd64/x86_64/; s/arm64/aarch64/')-linux" || exit; done; done
	cd '$(DIST)/$(VERSION)' && LC_ALL=C sh -c 'sha256sum sdme* > SHA256SUMS'
ifdef MINISIGN_KEY
	GOBIN='$(CURDIR)/.cache' GOWORK=off '$(GO)' install $(MINISIGN)
	.cache/minisign -S -s '$(MINISIGN_KEY)' -t 'sdme $(VERSION)' -m '$(DIST)/$(VERSION)/SHA256SUMS'
endif
	echo '{"tag_name": "v$(VERSION)"}' > '$(DIST)/latest.json'

packages: build $(ARCHES:%=cross-%) ## Write deb, rpm and Arch packages into dist/packages/
	GOBIN='$(CURDIR)/.cache' GOWORK=off '$(GO)' install $(NFPM)
	for arch in $(ARCHES); do SOURCE_DATE_EPOCH=$${SOURCE_DATE_EPOCH:-$$(git log -1 --format=%ct 2>/dev/null || date +%s)} NFPM=.cache/nfpm \
		packaging/packages .cache/$$arch $$arch '$(VERSION)' '$(DIST)/packages' $(FORMATS) || exit; done

cross-%:
	rm -rf .cache/$* && GOARCH=$* $(BUILD) -o .cache/$*/ ./sdme $(addprefix ./,$(filter $(addprefix %,$(filter-out sdme,$(PROGRAMS))),$(TOOLS)))

clean: ## Remove what was built
	rm -rf bin dist .cache
