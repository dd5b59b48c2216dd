//go:build linux

package nearcache_test

import (
	"context"
	"fmt"
	"net"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/redis/rueidis"

	"github.com/shdict/shdict/internal/dev/testenv"
)

func must[T any](v T, err error) T {
	check(err)
	return v
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func port(addr string) string { return addr[strings.LastIndexByte(addr, ':')+1:] }

// server is a redis-server of the test's own. Caches reach it through the proxy, and the
// test directly.
type server struct {
	t     *testing.T
	addr  string
	proxy *proxy
	dir   string
	args  []string
	cmd   *exec.Cmd
	redis rueidis.Client
}

func newServer(t *testing.T, args ...string) *server {
	s := unstartedServer(t)
	s.args = args
	s.start()
	return s
}

func unstartedServer(t *testing.T) *server {
	s := &server{t: t, addr: reservedAddr(t), dir: t.TempDir()}
	s.proxy = newProxy(t, s.addr)
	// This client dials again for each command until it gets through.
	s.redis, _ = rueidis.NewClient(rueidis.ClientOption{
		InitAddress: []string{s.addr}, ForceSingleClient: true, PipelineMultiplex: -1,
		DisableCache: true, DisableRetry: true, AlwaysPipelining: true,
	})
	t.Cleanup(func() {
		s.redis.Close()
		s.kill()
	})
	return s
}

// reservedAddr returns a loopback address that stays the test's while its server is down.
// A socket that is bound and does not listen keeps the kernel from handing the port out,
// and SO_REUSEADDR lets Redis listen on it all the same.
func reservedAddr(t *testing.T) string {
	fd := must(syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0))
	t.Cleanup(func() { syscall.Close(fd) })
	check(syscall.Bind(fd, &syscall.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}))
	check(syscall.SetsockoptInt(fd, syscall.SOL_SOCKET, syscall.SO_REUSEADDR, 1))
	return net.JoinHostPort("127.0.0.1", strconv.Itoa(must(syscall.Getsockname(fd)).(*syscall.SockaddrInet4).Port))
}

func (s *server) url() string { return "redis://" + s.proxy.addr }

func (s *server) start() {
	s.cmd = exec.Command(testenv.Need(s.t, "redis-server"), append([]string{
		"--bind", "127.0.0.1", "--port", port(s.addr), "--dir", s.dir, "--save", "", "--enable-debug-command", "local",
	}, s.args...)...)
	s.cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	check(s.cmd.Start())
	testenv.Eventually(s.t, "Redis answers", func() bool { return s.try("PING").Error() == nil })
}

func (s *server) kill() {
	if s.cmd != nil {
		_ = s.cmd.Process.Kill()
		_ = s.cmd.Wait()
		s.cmd = nil
	}
}

// stop returns once the server has stopped.
func (s *server) stop() { (&child{cmd: s.cmd}).stop() }

func (s *server) resume() { (&child{cmd: s.cmd}).resume() }

func (s *server) try(args ...string) rueidis.RedisResult {
	return s.redis.Do(context.Background(), s.redis.B().Arbitrary(args[0]).Args(args[1:]...).Build())
}

// do returns a reply that is a string or a number as text, and any other as "".
func (s *server) do(args ...string) string {
	s.t.Helper()
	m, err := s.try(args...).ToMessage()
	if err != nil && !rueidis.IsRedisNil(err) {
		s.t.Fatalf("%q: %v", args, err)
	}
	if m.IsInt64() {
		return strconv.FormatInt(must(m.ToInt64()), 10)
	} else if m.IsArray() || m.IsMap() || m.IsNil() {
		return ""
	}
	return must(m.ToString())
}

// calls returns how often the server has run a command.
func (s *server) calls(command string) int {
	if m := regexp.MustCompile(`cmdstat_` + command + `:calls=(\d+)`).FindStringSubmatch(s.do("INFO", "commandstats")); m != nil {
		return must(strconv.Atoi(m[1]))
	}
	return 0
}

var trackingClient = regexp.MustCompile(`name=(\S*) .* flags=\w*t`)

// trackers returns the names of the connections that have tracking on.
func (s *server) trackers() (names []string) {
	for _, m := range trackingClient.FindAllStringSubmatch(s.do("CLIENT", "LIST"), -1) {
		names = append(names, m[1])
	}
	return names
}

// cluster is primaries that announce their proxies' ports, or a single server.
type cluster []*server

const slots = 16384

func newNode(t *testing.T) *server {
	s := unstartedServer(t)
	s.args = []string{
		"--cluster-enabled", "yes", "--cluster-port", port(reservedAddr(t)), "--repl-diskless-sync-delay", "0",
		"--cluster-announce-ip", "127.0.0.1", "--cluster-announce-port", port(s.proxy.addr),
	}
	s.start()
	return s
}

func newCluster(t *testing.T) (c cluster) {
	for i := range 3 {
		s := newNode(t)
		s.do("CLUSTER", "SET-CONFIG-EPOCH", strconv.Itoa(i+1))
		s.do("CLUSTER", "ADDSLOTSRANGE", strconv.Itoa(i*slots/3), strconv.Itoa((i+1)*slots/3-1))
		c = c.with(s)
	}
	c.awaitUp()
	return c
}

func (c cluster) with(s *server) cluster {
	for _, other := range c {
		s.do("CLUSTER", "MEET", "127.0.0.1", port(other.proxy.addr), other.args[3])
	}
	return append(c, s)
}

func (c cluster) awaitUp() {
	for _, s := range c {
		testenv.Eventually(s.t, "the cluster is up", func() bool {
			nodes := s.do("CLUSTER", "NODES")
			return strings.Contains(s.do("CLUSTER", "INFO"), "cluster_state:ok") &&
				strings.Count(nodes, " connected") == len(c) && !strings.Contains(nodes, "handshake")
		})
	}
}

// url names every node, so that a process can start while one is down.
func (c cluster) url() string {
	url := c[0].url() + "?db=0"
	for _, s := range c[1:] {
		url += "&addr=" + s.proxy.addr
	}
	return url
}

// try runs a command on the node that has its key, also in the middle of a migration.
func (c cluster) try(args ...string) (r rueidis.RedisResult) {
	for _, s := range c {
		r = s.try(args...)
		reply, ok := rueidis.IsRedisErr(r.Error())
		if !ok {
			if r.NonRedisError() != nil {
				continue
			}
			return r
		}
		if addr, ok := reply.IsAsk(); ok {
			to := c.at(addr).redis
			return to.DoMulti(context.Background(), to.B().Asking().Build(), to.B().Arbitrary(args[0]).Args(args[1:]...).Build())[1]
		}
	}
	return r
}

func (c cluster) at(announced string) *server {
	for _, s := range c {
		if s.proxy.addr == announced {
			return s
		}
	}
	panic(fmt.Sprintf("no node at %s", announced))
}

func (c cluster) owner(key string) *server {
	reply, ok := rueidis.IsRedisErr(c[0].try("EXISTS", key).Error())
	if !ok {
		return c[0]
	}
	addr, _ := reply.IsMoved()
	return c.at(addr)
}

// moveSlot moves key's slot as redis-cli does, and calls between after each key.
func (c cluster) moveSlot(key string, to *server, between func()) {
	from, slot := c.owner(key), to.do("CLUSTER", "KEYSLOT", key)
	id := to.do("CLUSTER", "MYID")
	to.do("CLUSTER", "SETSLOT", slot, "IMPORTING", from.do("CLUSTER", "MYID"))
	from.do("CLUSTER", "SETSLOT", slot, "MIGRATING", id)
	for {
		keys := must(from.try("CLUSTER", "GETKEYSINSLOT", slot, "1").AsStrSlice())
		if len(keys) == 0 {
			break
		}
		from.do("MIGRATE", "127.0.0.1", port(to.addr), keys[0], "0", "60000")
		between()
	}
	for _, s := range append(cluster{to, from}, c...) {
		s.do("CLUSTER", "SETSLOT", slot, "NODE", id)
	}
}
