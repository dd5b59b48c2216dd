# Everything is written to build/ and dist/. `make help` lists the targets.

MODULES  := . $(patsubst %/go.mod,%,$(wildcard contrib/*/go.mod examples/*/go.mod internal/dev/*/go.mod))
# Only test-slow tests these: their dependencies take long to compile.
SLOW     := examples/kennel internal/dev/bench internal/dev/guide
LIBRARY  := ./lock ./slab ./rbtree ./dict ./shm $(addprefix ./internal/,handle region segment shard)
PROGRAMS := ./cmd/shdict ./cmd/shdict-master ./cmd/shdict-worker
ALL_TAGS := shdictdebug,slow

# The tools are pinned here, so that they stay out of users' module graphs.
GOTESTSUM     ?= build/tools/v1.13.0/gotestsum
GOLANGCI_LINT ?= build/tools/v2.15.0/golangci-lint

# gotestsum lists each skipped test with its reason. Results are not cached, as
# go test does not see the sources of the programs that a test builds.
GOTEST = "$(abspath $(GOTESTSUM))" --format pkgname --format-hide-empty-pkg -- -count=1

# $(call each,COMMAND) runs COMMAND in every module, and fails if any did.
each = status=0; for m in $(MODULES); do (cd $$m && $(1)) || status=1; done; exit $$status

FUZZTIME ?= 30s
JOBS     ?= $(shell echo $$(( $$(getconf _NPROCESSORS_ONLN) + 2 )))
VERSION  ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)
ARCHES   ?= amd64 arm64

.PHONY: build run example lib dist test race test-arm64 test-wasm test-slow vet lint api api-check bench soak fuzz clean help

build: ## the three programs, in build/
	go build -o build/ $(PROGRAMS)

run: URL = http://$(shell sed -n 's/^listen \([^;]*\);.*/\1/p' examples/shdict.conf)
run: build ## a master with four workers and one zone, until Ctrl-C
	@printf '%s\n' '' 'Try this in another terminal, and stop with Ctrl-C:' '' \
		'  curl -X PUT -d 8 $(URL)/v1/dogs/Jim' \
		'  curl -i $(URL)/v1/dogs/Jim' \
		'  build/shdict stats dogs' ''
	@exec build/shdict-master -c examples/shdict.conf

example: build ## examples/kennel, a whole service under the master, until Ctrl-C
	go -C examples/kennel build -o ../../build/ .
	@exec build/shdict-master -c examples/kennel/shdict.conf

lib: ## the C library, its header and the Lua module, in build/; needs a C compiler
	CGO_ENABLED=1 go build -buildmode=c-shared -o build/libshdict.so ./bindings/c
	rm -f build/libshdict.h
	cp bindings/c/shdict.h build/
	sh bindings/lua/bundle.sh > build/shdict.lua

dist: $(ARCHES:%=dist-%) ## archives of static programs for Linux, in dist/
	cd dist && sha256sum $(ARCHES:%=shdict-$(VERSION)-linux-%.tar.gz) > SHA256SUMS

dist-%: NAME = shdict-$(VERSION)-linux-$*
dist-%:
	rm -rf build/$(NAME)
	mkdir -p build/$(NAME) dist
	CGO_ENABLED=0 GOOS=linux GOARCH=$* go build -trimpath -ldflags '-s -w -X main.version=$(VERSION)' -o build/$(NAME)/ $(PROGRAMS)
	cp -R examples/shdict.conf README.md deploy docs build/$(NAME)/
	tar -C build --owner=0 --group=0 --mode=go=rX --sort=name -czf dist/$(NAME).tar.gz $(NAME)
	rm -rf build/$(NAME)

# One run for all modules, in a workspace, so that the tests that wait overlap with those that work.
# The packages that take longest start first. Without cgo, as in dist, processes start sooner.
QUICK := $(filter-out $(SLOW),$(MODULES))
TEST = GOWORK="$(CURDIR)/build/go.work" $(GOTEST) -p $(JOBS) -vet=off -tags shdictdebug
PACKAGES = ./shm ./contrib/nearcache ./internal/master ./internal/shard $(QUICK:%=./%/...)

test: $(GOTESTSUM) build/go.work ## the quick tests of every module, with the costly assertions on
	@CGO_ENABLED=0 $(TEST) $(PACKAGES)

race: $(GOTESTSUM) build/go.work ## the same under the race detector
	@$(TEST) -race -timeout 30m $(PACKAGES)

test-arm64: $(GOTESTSUM) ## the library's tests for arm64; needs qemu-user
	GOARCH=arm64 SHDICT_TEST_EXEC=qemu-aarch64 $(GOTEST) -exec qemu-aarch64 -short $(LIBRARY)

test-wasm: $(GOTESTSUM) ## shm.OrPrivate on js/wasm, which has no zones; needs Node
	GOOS=js GOARCH=wasm $(GOTEST) -exec "$$(go env GOROOT)/lib/wasm/go_js_wasm_exec" -tags shdictdebug ./shm

test-slow: $(GOTESTSUM) ## the tests, and those that are slow by nature: old releases, nginx, the README's installs, long random runs
	@$(call each,$(GOTEST) -tags $(ALL_TAGS) -timeout 30m ./...)

vet: ## go build and go vet on every module, and the library for other platforms
	@$(call each,go build -o /dev/null ./... && go vet -tags $(ALL_TAGS) ./...)
	GOOS=darwin GOARCH=arm64 go build ./shm
	GOOS=windows GOARCH=amd64 go build ./shm

lint: $(GOLANGCI_LINT) ## golangci-lint on every module, tests included
	@$(call each,"$(abspath $(GOLANGCI_LINT))" run --allow-parallel-runners --build-tags $(ALL_TAGS) ./...)

api: ## record the public API in testdata/api.txt
	go run ./internal/dev/apicheck -write

api-check: ## fail if the public API no longer matches that record
	go run ./internal/dev/apicheck

bench: ## compare with nginx and others; BENCHFLAGS=-h lists the settings
	go -C internal/dev/bench run . $(BENCHFLAGS)

soak: ## kill writers 100,000 times, and put the layers above them through 20,000 mishaps
	SHDICT_MISHAPS=20000 go test -timeout 0 -v ./internal/dev/mishaps
	SHDICT_KILLS=100000 go test -timeout 0 -v -run TestKillsOnAFullZone ./shm

# By default, Go shrinks each new input for up to a minute, which would take the whole run.
fuzz: ## every fuzz target, for FUZZTIME each
	@grep -rHo --include='*_test.go' '^func Fuzz[A-Za-z0-9_]*' . | while IFS=': ' read -r file _ name; do \
		echo "$$name in $${file%/*}"; \
		go -C "$${file%/*}" test -tags shdictdebug -run '^$$' -fuzz "^$$name\$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 20x || exit; \
	done

clean: ## remove build/ and dist/
	rm -rf build dist

help:
	@sed -n 's/^\([a-z0-9-]*\):.*## /\1\t/p' Makefile | expand -t 14

build/go.work: Makefile $(QUICK:%=%/go.mod)
	@mkdir -p build && rm -f $@ && GOWORK= go -C build work init $(QUICK:%=../%)

build/tools/%/gotestsum:
	GOBIN="$(CURDIR)/$(@D)" go install gotest.tools/gotestsum@$*

build/tools/%/golangci-lint:
	GOBIN="$(CURDIR)/$(@D)" go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$*
