//go:build linux && slow

package bindings

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/shdict/shdict/internal/dev/nginxtest"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/proc"
	"github.com/shdict/shdict/shm"
)

// site is an nginx whose zones are in a folder of their own, and which runs Lua on request.
type site struct {
	*nginxtest.Site
	t     *testing.T
	zones string
	base  nginxtest.Config
}

const (
	twoDicts  = "lua_shared_dict dogs 1m; lua_shared_dict cats 100k;"
	adoptLine = `require("shdict").adopt()`
)

const evalLocation = `location / { content_by_lua_block {
	ngx.req.read_body()
	local function show(ok, ...)
		local parts = {}
		for i = 1, select("#", ...) do parts[i] = tostring((select(i, ...))) end
		ngx.print(ok and "" or "raised ", table.concat(parts, " "))
	end
	local code = "local dogs, cats = ngx.shared.dogs, ngx.shared.cats " .. ngx.req.get_body_data()
	show(pcall(assert(loadstring(code, "=request"))))
} }`

func newSite(t *testing.T, zones string, base nginxtest.Config) *site {
	t.Helper()
	base.LuaPath, base.Server = []string{library(t)}, evalLocation
	base.Env = append(base.Env, "SHDICT_DIR="+zones)
	return &site{nginxtest.NewSite(t, base), t, zones, base}
}

func startSite(t *testing.T, http, init string) *site {
	t.Helper()
	s := newSite(t, testenv.ZoneDir(t), nginxtest.Config{})
	s.configure(http, init).Start()
	return s
}

func (s *site) configure(http, init string) *site {
	s.t.Helper()
	c := s.base
	c.HTTP = http + "init_by_lua_block { " + init + "\n}"
	s.Configure(c)
	return s
}

// is fails unless code returns want in a worker.
func (s *site) is(code, want string) {
	s.t.Helper()
	if got, err := s.Post("/", code); err != nil || got != want {
		s.t.Fatalf("%s\ngives %q, %v; want %q", code, got, err, want)
	}
}

// becomes waits until code returns want in a worker.
func (s *site) becomes(code, want string) {
	s.t.Helper()
	var got string
	defer func() {
		if got != want {
			s.t.Logf("it last gave %q", got)
		}
	}()
	testenv.Eventually(s.t, fmt.Sprintf("%q from %s", want, code), func() bool {
		got, _ = s.Post("/", code)
		return got == want
	})
}

// helpers returns the ids of the helper processes of the running master.
func (s *site) helpers() (pids []int) {
	titles, _ := filepath.Glob("/proc/[0-9]*/cmdline") // the pattern is valid
	for _, path := range titles {
		pid, _ := strconv.Atoi(strings.Split(path, "/")[2])
		title, _ := os.ReadFile(path)
		if strings.HasPrefix(string(title), "nginx: shdict helper") && proc.Read(pid).Group == proc.Read(s.Master()).Group {
			pids = append(pids, pid)
		}
	}
	return pids
}

func (s *site) awaitNoHelper() {
	s.t.Helper()
	testenv.Eventually(s.t, "the end of the helpers", func() bool { return len(s.helpers()) == 0 })
}

func (s *site) logged(text string) {
	s.t.Helper()
	if !strings.Contains(s.Log(), text) {
		s.t.Fatalf("the log lacks %q", text)
	}
}

// logWithoutKills leaves out the kills by which a fast stop ends workers that get no CPU in time.
func (s *site) logWithoutKills() string {
	return regexp.MustCompile(`.*exited on signal 9\n`).ReplaceAllString(s.Log(), "")
}

// quiet fails if nginx has logged anything that Test::Nginx would object to.
func (s *site) quiet() {
	s.t.Helper()
	log := s.logWithoutKills()
	for _, level := range []string{"[lua]", "[warn]", "[error]", "[crit]", "[alert]", "[emerg]"} {
		if strings.Contains(log, level) {
			s.t.Fatalf("the log has a line of the level %s", level)
		}
	}
}

func (s *site) attach(name string, opts ...shm.Option) *shm.Zone {
	s.t.Helper()
	z, err := shm.Attach(name, append(opts, shm.Dir(s.zones))...)
	check(s.t, err)
	s.t.Cleanup(func() { z.Close() })
	return z
}

// hasZones fails unless the folder holds these zones and nothing else.
func (s *site) hasZones(want string) {
	s.t.Helper()
	files, err := os.ReadDir(s.zones)
	check(s.t, err)
	var names []string
	for _, f := range files {
		names = append(names, strings.TrimPrefix(f.Name(), "shdict."))
	}
	if got := strings.Join(names, " "); got != want {
		s.t.Fatalf("the zones are %q, want %q", got, want)
	}
}

func failsWith(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v, want an error with %q", err, text)
	}
}

func holds(t *testing.T, z *shm.Zone, key, want string) {
	t.Helper()
	if it, err := z.Get(key); err != nil || it.String() != want {
		t.Fatalf("%s is %v, %v; want %s", key, it.Value, err, want)
	}
}
