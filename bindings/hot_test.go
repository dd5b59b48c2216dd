//go:build linux && slow

package bindings

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"testing"

	"github.com/shdict/shdict/internal/dev/nginxtest"
	"github.com/shdict/shdict/internal/dev/testenv"
)

func TestHotSeesCallsFromLuaAndHTTP(t *testing.T) {
	dir, addr, conf := testenv.ZoneDir(t), testenv.FreeAddr(t), filepath.Join(t.TempDir(), "shdict.conf")
	shdict := testenv.Build(t, "./cmd/shdict")
	check(t, os.WriteFile(conf, fmt.Appendf(nil, "listen %s; worker_command %q; lua_shared_dict dogs 1m lru=lazy;", addr, testenv.Build(t, "./cmd/shdict-worker")), 0o600))
	master := command(t, dir, testenv.Build(t, "./cmd/shdict-master"), "-c", conf)
	check(t, master.Start())
	defer func() {
		check(t, master.Process.Signal(syscall.SIGTERM))
		check(t, master.Wait())
	}()
	overHTTP := "http://" + addr + "/v1/dogs/over-http"
	testenv.Eventually(t, "the worker answers", func() bool { _, err := fetch(overHTTP); return err == nil })
	server := nginx(t, dir, nginxtest.Config{HTTP: attachDogs, Server: `location /call { content_by_lua_block {
		ngx.shared.dogs:get("read-in-lua")
		ngx.shared.dogs:incr("counted-in-lua", 1, 0)
	} }`})

	ctx, stop := context.WithCancel(t.Context())
	var load sync.WaitGroup
	defer load.Wait()
	defer stop()
	load.Go(func() {
		for ctx.Err() == nil { // a failure shows as a missing key
			_, _ = fetch(overHTTP)
			_, _ = server.Get("/call")
		}
	})
	var report struct {
		Samples int
		Keys    []struct {
			Key   string
			Share float64
		}
	}
	testenv.Eventually(t, "enough samples", func() bool {
		check(t, json.Unmarshal([]byte(output(t, command(t, dir, shdict, "hot", "dogs", "--time", "1", "--json"))), &report))
		return report.Samples >= 300
	})
	shares := map[string]float64{}
	for _, k := range report.Keys {
		shares[k.Key] = k.Share
	}
	// Each has a third, if a request counts as one call.
	if min(shares["over-http"], shares["read-in-lua"], shares["counted-in-lua"]) < 0.2 || shares["over-http"] > 0.45 {
		t.Errorf("got %+v", report)
	}
}
