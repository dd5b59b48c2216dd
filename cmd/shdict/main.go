// Command shdict creates, reads, writes and inspects shared-memory zones.
// Run "shdict --help" for its commands.
package main

import "github.com/shdict/shdict/internal/cli"

// version is set by -ldflags "-X main.version=..."; without it the module's
// version is shown.
var version string

func main() { cli.Main(version) }
