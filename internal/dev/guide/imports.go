//go:build imports

package guide

// These keep go mod tidy from dropping what the guide imports.
import (
	_ "github.com/fxamacker/cbor/v2"
	_ "github.com/prometheus/client_golang/prometheus/promhttp"
	_ "google.golang.org/grpc/health"

	_ "github.com/shdict/shdict/contrib/prometheus"
)
