// Shdict-worker is the worker that shdict-master starts by default. It serves
// the configured zones over HTTP, as docs/http.md describes.
package main

import (
	"os"

	"github.com/shdict/shdict/internal/httpworker"
)

// version is set by -ldflags "-X main.version=...".
var version string

func main() { os.Exit(httpworker.Main(version)) }
