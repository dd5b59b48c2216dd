//go:build linux

package main

import (
	"bufio"
	"embed"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/shdict/shdict/internal/dev/nginxtest"
)

// A job is one line of JSON to an agent. It is flat, and its strings are plain
// words or paths, so that agent.lua reads it with a pattern.
type job struct {
	Task       string
	Zone       string // a zone, or a native dict
	Other      string // a second zone, or Redis's socket
	Op         string
	Keys       int
	Size       int // of a value; 0: a number
	Stride     int // the step from one key to the next; 0: one
	First      int // the first key
	TTL        int // in ms
	Rivals     int // loop: how many other processes call the same keys
	Goroutines int // loop: how many make the calls; 0: one
	PID        int // of the agent to kill
	Seed       uint32
	Start, End int64         // by now()
	Span       time.Duration // of a task that has no Start
	Profile    string        // where to write a CPU profile
}

// A result is the line that comes back.
type result struct {
	Calls   int64
	Good    int64     // calls that gave the right answer
	Nanos   int64     // from Start, or what the task timed
	Count   int64     // what else the task counted
	Allocs  int64     // of a Go agent, in the whole job
	Samples []float64 // the times of single calls, in ns
	Err     string
}

func nanos(r result) float64 { return float64(r.Nanos) }

// percentile prints the median over the runs of a quantile of their samples.
func percentile(runs []result, q float64) string {
	return duration(medianOf(runs, func(r result) float64 { return quantile(r.Samples, q) }))
}

// An agent is a process that does jobs, one at a time.
type agent struct {
	in  io.Writer
	out *bufio.Reader
	cmd *exec.Cmd // nil for a worker of nginx
}

func (a *agent) send(j job) { check(json.NewEncoder(a.in).Encode(j)) }

// receive fails unless every call was answered rightly.
func (a *agent) receive() (r result) {
	line, err := a.out.ReadBytes('\n')
	expect(err == nil, "an agent died: %v", err)
	check(json.Unmarshal(line, &r))
	expect(r.Err == "", "agent: %s", r.Err)
	expect(r.Good == r.Calls, "%d of %d calls missed or failed", r.Calls-r.Good, r.Calls)
	return r
}

func (a *agent) do(j job) result {
	a.send(j)
	return a.receive()
}

// together has all agents do j for the same span of time, each with a key
// sequence of its own.
func (b *bench) together(agents []*agent, j job, span time.Duration) []result {
	// A run that has no time maps the zone and compiles the loop off the clock.
	for _, a := range agents {
		a.do(j)
	}
	j.Start = now() + int64(len(agents)+1)*2e6
	j.End = j.Start + int64(span)
	for i, a := range agents {
		j.Profile = ""
		if b.profile != "" && i == 0 && a.cmd != nil && j.Zone != "" {
			j.Profile = filepath.Join(b.dir, b.name()+".prof")
		}
		a.send(j)
		j.Seed++
	}
	var results []result
	for _, a := range agents {
		results = append(results, a.receive())
	}
	return results
}

// rate returns millions of calls a second, of all processes together.
func rate(results []result) float64 {
	var calls, nanos int64
	for _, r := range results {
		calls, nanos = calls+r.Calls, max(nanos, r.Nanos)
	}
	return 1e3 * float64(calls) / float64(nanos)
}

// start runs a program until the current scope ends.
func (b *bench) start(cmd *exec.Cmd) {
	// In a group of its own, it leaves Ctrl-C to the parent's clean-up.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	cmd.Stderr = os.Stderr
	check(cmd.Start())
	b.undo.push(func() {
		_ = cmd.Process.Kill() // it may have been killed as part of the measurement
		_ = cmd.Wait()
	})
}

// children starts n copies of this program.
func (b *bench) children(n int) []*agent {
	agents := make([]*agent, n)
	for i := range agents {
		cmd := exec.Command(must(os.Executable()))
		cmd.Env = append(os.Environ(), childEnv+"=1", "SHDICT_DIR="+b.dir)
		agents[i] = &agent{must(cmd.StdinPipe()), bufio.NewReader(must(cmd.StdoutPipe())), cmd}
		b.start(cmd)
	}
	return agents
}

//go:embed *.lua
var luaFiles embed.FS

// luaModule builds shdict.lua and its library, and returns their folder.
var luaModule = sync.OnceValue(func() string {
	output(exec.Command("make", "-C", root, "lib"))
	return must(filepath.Abs(root + "/build"))
})

// nginx starts a server with native dicts of one size, and returns its workers.
// They connect to the parent and wait for jobs, so no HTTP is involved, and an
// idle one uses no CPU. A job on a zone needs a call of luaModule first.
func (b *bench) nginx(workers, size int, dicts ...string) []*agent {
	socket := filepath.Join(b.dir, b.name())
	l := must(net.ListenUnix("unix", &net.UnixAddr{Name: socket}))
	defer l.Close()

	var conf strings.Builder
	for _, name := range dicts {
		fmt.Fprintf(&conf, "lua_shared_dict %s %d;\n", name, size)
	}
	fmt.Fprintf(&conf, "init_worker_by_lua_block { ngx.timer.at(0, require('agent'), %q) }", "unix:"+socket)
	c := nginxtest.Config{
		Workers: workers, HTTP: conf.String(), Env: []string{"SHDICT_DIR=" + b.dir},
		LuaPath: []string{must(filepath.Abs(root + "/build"))}, Files: map[string]string{},
	}
	for _, f := range must(luaFiles.ReadDir(".")) {
		c.Files[f.Name()] = string(must(luaFiles.ReadFile(f.Name())))
	}
	for name, call := range calls {
		c.Files["call_"+name+".lua"] = "return [=[" + call.lua + " ]=]"
	}
	server := must(nginxtest.Start(c))
	b.undo.push(func() { _ = server.Stop() }) // its results are in by then

	check(l.SetDeadline(time.Now().Add(10 * time.Second)))
	agents := make([]*agent, workers)
	for i := range agents {
		conn, err := l.Accept()
		expect(err == nil, "nginx's workers did not connect: %v\n%s", err, server.Log())
		b.undo.push(func() { conn.Close() })
		agents[i] = &agent{in: conn, out: bufio.NewReader(conn)}
	}
	return agents
}

// redis starts a server that is a cache of this size and saves nothing, and
// returns its socket.
func (b *bench) redis(size int) string {
	socket := filepath.Join(b.dir, b.name())
	b.start(exec.Command("redis-server", "--port", "0", "--unixsocket", socket, "--dir", b.dir, "--save", "",
		"--maxmemory", fmt.Sprint(size), "--maxmemory-policy", "allkeys-lru"))
	await("redis-server to start", func() bool {
		conn, err := net.Dial("unix", socket)
		return err == nil && conn.Close() == nil
	})
	return socket
}

// dialRedis sets no deadlines, which would cost each call two timers.
func dialRedis(socket string) *redis.Client {
	return redis.NewClient(&redis.Options{Network: "unix", Addr: socket, PoolSize: 1, Protocol: 2, ReadTimeout: -2, WriteTimeout: -2})
}
