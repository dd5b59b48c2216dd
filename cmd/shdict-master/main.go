//go:build linux

// Command shdict-master creates the shared-memory zones of an nginx-style
// configuration and runs workers on them. See docs/master.md.
package main

import (
	"os"

	"github.com/shdict/shdict/internal/master"
)

// version is set by -ldflags "-X main.version=...".
var version string

func main() { os.Exit(master.Main(version)) }
