//go:build linux

package adopt

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/shdict/shdict/internal/dev/testenv"
)

func TestAStartWaitsForTheLastProcessOfAKilledNginx(t *testing.T) {
	request := Request{
		Dir: testenv.ZoneDir(t), Name: "dogs", Site: "nginx.conf", Size: 1 << 20, Shards: 1,
		Mode: 0o600, UID: -1, GID: -1, Wait: 2 * time.Second,
	}
	synctest.Test(t, func(t *testing.T) {
		for _, c := range []struct {
			dying time.Duration
			want  Outcome
		}{{request.Wait - time.Second, Created}, {request.Wait + time.Second, Shared}} {
			killed, err := Claim(request)
			if err != nil {
				t.Fatal(err)
			}
			time.AfterFunc(c.dying, func() { killed.Hold.Close() })
			result, err := Claim(request)
			if err != nil || result.Outcome != c.want {
				t.Fatalf("with a process that lasts %s, the outcome is %d, %v", c.dying, result.Outcome, err)
			}
			result.Hold.Close()
			time.Sleep(c.dying)
		}
	})
}
