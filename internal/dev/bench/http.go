//go:build linux

package main

import (
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/nginxtest"
	"github.com/shdict/shdict/shm"
)

// A server is one process that answers GET url, on loopback, with reply.
type server struct {
	label, url string
	pid        int
}

var reply = strings.Repeat("a", valueSize)

// A served is what one run of wrk measured.
type served struct{ perSecond, cpu float64 }

func init() { sections["http"], tasks["listen"] = httpSection, (*child).listen }

func httpSection(b *bench) {
	_, err := exec.LookPath("wrk")
	expect(err == nil, "wrk is not installed")
	programs := must(filepath.Abs(root + "/build/bench"))
	output(exec.Command("go", "-C", root, "build", "-o", programs+"/", "./cmd/shdict-master", "./cmd/shdict-worker"))
	output(exec.Command("go", "-C", root+"/contrib/fiber", "build", "-o", programs+"/", "./examples/dogs"))
	servers := []server{
		b.nginxServer(),
		b.bareServer(),
		b.underMaster("`shdict-worker`", programs, "shdict-worker", "/v1/dogs/Jim"),
		b.underMaster("a Fiber worker, `contrib/fiber/examples/dogs`", programs, "dogs", "/get"),
	}
	for _, s := range servers {
		s.checkReply()
	}
	seconds := int(10*b.span/time.Second) + 1
	t := newTable(1, "server", "requests a second", "CPU a request", "CPU, times nginx's")
	runs := alternate(b.fewRounds(), len(servers), func(i int) served { return servers[i].load(seconds) })
	cpu := func(i int) float64 { return medianOf(runs[i], func(s served) float64 { return s.cpu }) }
	for i, s := range servers {
		s.checkReply()
		t.add(s.label, rounded(medianOf(runs[i], func(s served) float64 { return s.perSecond })), duration(cpu(i)), times(cpu(i)/cpu(0)))
	}
	b.show(t)
}

func (s server) checkReply() {
	client := http.Client{Timeout: patience, Transport: &http.Transport{DisableKeepAlives: true}}
	r := must(client.Get(s.url))
	defer r.Body.Close()
	body := string(must(io.ReadAll(r.Body)))
	expect(r.StatusCode == http.StatusOK && body == reply, "%s answered %s, %q", s.label, r.Status, body)
}

// load runs wrk, whose shortest run is a second.
func (s server) load(seconds int) served {
	before := processCPU(s.pid)
	report := output(exec.Command("wrk", "--threads", "1", "--connections", "32", "--timeout", "1m", "--duration", strconv.Itoa(seconds), s.url))
	cpu := processCPU(s.pid) - before
	requests, perSecond := parseWrk(report)
	return served{perSecond, float64(cpu) / requests}
}

// parseWrk fails unless every request was answered without an error.
func parseWrk(report string) (requests, perSecond float64) {
	m := regexp.MustCompile(`(?s)\b([1-9]\d*) requests in .*Requests/sec:\s*([\d.]+)`).FindStringSubmatch(report)
	expect(m != nil && !strings.Contains(report, "Non-2xx") && !strings.Contains(report, "Socket errors"), "requests failed:\n%s", report)
	return must(strconv.ParseFloat(m[1], 64)), must(strconv.ParseFloat(m[2], 64))
}

// processCPU returns the CPU time of another process, in ns.
func processCPU(pid int) int64 {
	var t unix.Timespec
	check(unix.ClockGettime(int32(^pid<<3|2), &t)) // the id that clock_getcpuclockid gives
	return t.Nano()
}

func (b *bench) nginxServer() server {
	s := must(nginxtest.Start(nginxtest.Config{
		HTTP: fmt.Sprintf("lua_shared_dict dogs 10m; keepalive_requests 1000000000; init_by_lua_block { ngx.shared.dogs:set('Jim', %q) }", reply),
		// With a length, nginx sends no chunks.
		Server: `location = /get { content_by_lua_block {
			local value = ngx.shared.dogs:get("Jim")
			ngx.header.content_length = #value
			ngx.print(value)
		} }`,
	}))
	b.undo.push(func() { _ = s.Stop() }) // its results are in by then
	return server{"nginx, with Lua and its own dict", s.URL + "/get", must(s.Workers())[0]}
}

func (b *bench) bareServer() server {
	a := b.children(1)[0]
	port := a.do(job{Task: "listen"}).Count
	return server{"a `net/http` handler that reads no zone", fmt.Sprintf("http://127.0.0.1:%d/", port), a.cmd.Process.Pid}
}

// listen serves reply until the agent ends, and returns its port.
func (*child) listen(job) result {
	l, body := must(net.Listen("tcp4", "127.0.0.1:0")), []byte(reply)
	go func() {
		log.Fatal(http.Serve(l, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(body) })))
	}()
	return result{Count: int64(l.Addr().(*net.TCPAddr).Port)}
}

// underMaster starts a master with one worker, whose zone "dogs" has the key "Jim".
func (b *bench) underMaster(label, programs, worker, path string) server {
	dir := filepath.Join(b.dir, b.name())
	check(os.Mkdir(dir, 0o700))
	l := must(net.Listen("tcp4", "127.0.0.1:0"))
	check(l.Close())
	conf, pidFile := filepath.Join(dir, "conf"), filepath.Join(dir, "worker.pid")
	// The shell leaves the worker's id. It runs only if the master got the port.
	check(os.WriteFile(conf, fmt.Appendf(nil, `listen %s; shm_dir %q; error_log stderr error; lua_shared_dict dogs 10m;
		worker_command /bin/sh -c 'echo $$ > "$0"; exec "$1"' %q %q;`, l.Addr(), dir, pidFile, filepath.Join(programs, worker)), 0o600))
	master := exec.Command(filepath.Join(programs, "shdict-master"), "-c", conf)
	b.start(master)
	b.undo.push(func() {
		_ = master.Process.Signal(syscall.SIGTERM) // fails only where it has gone
		_ = master.Wait()
	})
	s := server{label: label, url: "http://" + l.Addr().String() + path}
	await("the master to start "+worker, func() bool {
		text, _ := os.ReadFile(pidFile) // not there yet
		_, err := fmt.Sscanf(string(text), "%d\n", &s.pid)
		return err == nil
	})
	z := must(shm.Attach("dogs", shm.Dir(dir)))
	defer z.Close()
	must(z.Set("Jim", dict.String(reply)))
	return s
}
