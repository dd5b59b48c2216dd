//go:build linux

// Package nginxtest runs Debian's nginx with its Lua module on loopback, in a
// prefix of its own, for tests and benchmarks. By default the workers run as
// the caller's user, root included, so they can open whatever the caller made.
package nginxtest

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

// patience only ends a hang.
const patience = time.Minute

var modules = []string{
	"/usr/lib/nginx/modules/ndk_http_module.so",
	"/usr/lib/nginx/modules/ngx_http_lua_module.so",
}

// Config is what varies in nginx.conf.
type Config struct {
	Workers int               // 0: one
	User    string            // the workers', if the caller is root
	Modules []string          // to load besides the Lua module
	Main    string            // top-level directives
	HTTP    string            // directives inside http { }
	Server  string            // directives inside the one server { }
	LuaPath []string          // folders that require searches, besides the prefix
	Files   map[string]string // written to the prefix, by name
	Env     []string          // NAME=VALUE, for the master and the workers
}

// Server is a running nginx.
type Server struct {
	Dir string // the prefix; Stop and Quit remove it
	URL string // http://127.0.0.1:PORT

	cmd    *exec.Cmd
	exited chan struct{} // closed once the master is reaped
	log    string        // the error log as it was when the prefix went
}

// Find returns the path of nginx, or an error that says what to install.
func Find() (string, error) {
	for _, module := range modules {
		if _, err := os.Stat(module); err != nil {
			return "", errors.New("nginx's Lua module (libnginx-mod-http-lua)")
		}
	}
	// An ordinary user's PATH lacks /usr/sbin.
	for _, name := range []string{"nginx", "/usr/sbin/nginx"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", errors.New("nginx")
}

// Start returns once a worker has answered a request.
func Start(c Config) (*Server, error) {
	program, err := Find()
	if err != nil {
		return nil, fmt.Errorf("%w is not installed", err)
	}
	dir, err := os.MkdirTemp("", "shdict-nginx-")
	if err != nil {
		return nil, err
	}
	s := &Server{Dir: dir, exited: make(chan struct{})}
	if err := s.launch(program, c); err != nil {
		return nil, errors.Join(err, os.RemoveAll(dir))
	}
	if _, err := s.Get("/nginxtest-ready"); err != nil {
		err = errors.Join(err, s.Stop())
		return nil, fmt.Errorf("nginx did not start: %w\n%s", err, s.Log())
	}
	return s, nil
}

// launch hands nginx a socket that is bound already, as a binary upgrade does,
// so that no other process can take the port in between.
func (s *Server) launch(program string, c Config) error {
	l, err := net.ListenTCP("tcp4", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return err
	}
	defer l.Close()
	socket, err := l.File()
	if err != nil {
		return err
	}
	defer socket.Close()
	s.URL = "http://" + l.Addr().String()

	if err := c.write(s.Dir, l.Addr().String(), "daemon off; error_log stderr notice;"); err != nil {
		return err
	}
	log, err := os.OpenFile(filepath.Join(s.Dir, "error.log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()

	s.cmd = exec.Command(program, "-p", s.Dir, "-c", "nginx.conf", "-e", "stderr")
	s.cmd.Env = append(append(os.Environ(), c.Env...), "NGINX=3;")
	s.cmd.Stdout, s.cmd.Stderr = log, log
	s.cmd.ExtraFiles = []*os.File{socket}
	s.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGTERM}
	if err := s.cmd.Start(); err != nil {
		return err
	}
	// os/exec leaves a passed file blocking, and nginx does not undo that for
	// an inherited socket: a worker that lost the race would hang in accept.
	raw, err := l.SyscallConn()
	if err == nil {
		err = raw.Control(func(fd uintptr) { _ = syscall.SetNonblock(int(fd), true) })
	}
	go func() {
		_ = s.cmd.Wait() // the status stays in ProcessState
		close(s.exited)
	}()
	if err != nil {
		return errors.Join(err, s.Stop())
	}
	return nil
}

// Get returns the body of a 200 reply; any other status is an error.
func (s *Server) Get(path string) (string, error) {
	return s.do(http.MethodGet, path, "")
}

// Post is Get with a body, which Lua finds in memory up to 64 MiB.
func (s *Server) Post(path, body string) (string, error) {
	return s.do(http.MethodPost, path, body)
}

// Each request has its own connection, so none is tied to a worker that died.
var client = &http.Client{Timeout: 5 * patience, Transport: &http.Transport{DisableKeepAlives: true}}

func (s *Server) do(method, path, body string) (string, error) {
	reply, err := fetch(client, method, s.URL+path, body)
	if err != nil {
		return "", fmt.Errorf("%w\n%s", err, s.Log())
	}
	return reply, nil
}

func fetch(client *http.Client, method, url, body string) (string, error) {
	req, err := http.NewRequest(method, url, strings.NewReader(body))
	if err != nil {
		return "", err
	}
	resp, err := client.Do(req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	reply, err := io.ReadAll(resp.Body)
	if err != nil {
		return "", err
	}
	if resp.StatusCode != http.StatusOK {
		return "", fmt.Errorf("%s %s: %s", method, url, resp.Status)
	}
	return string(reply), nil
}

// Log returns the error log, from the level notice up. It outlasts the server.
func (s *Server) Log() string {
	text, err := os.ReadFile(filepath.Join(s.Dir, "error.log"))
	if err != nil {
		return s.log
	}
	return string(text)
}

// Workers returns the ids of the master's children, those that are leaving too.
func (s *Server) Workers() ([]int, error) {
	return processes(func(parent, _ int) bool { return parent == s.cmd.Process.Pid })
}

// Reload sends HUP, and does not wait for the new workers.
func (s *Server) Reload() error { return s.cmd.Process.Signal(syscall.SIGHUP) }

// Stop shuts nginx down fast and waits for it. A second call does no harm.
func (s *Server) Stop() error { return s.end(syscall.SIGTERM) }

// Quit is Stop, but graceful.
func (s *Server) Quit() error { return s.end(syscall.SIGQUIT) }

func (s *Server) end(sig syscall.Signal) error {
	_ = s.cmd.Process.Signal(sig) // fails only where the master has gone
	var err error
	select {
	case <-s.exited:
		if !s.cmd.ProcessState.Success() {
			err = fmt.Errorf("nginx: %s", s.cmd.ProcessState)
		}
	case <-time.After(patience):
		err = errors.Join(fmt.Errorf("nginx ignored the signal %q", sig), syscall.Kill(-s.cmd.Process.Pid, syscall.SIGKILL))
		<-s.exited
	}
	s.log = s.Log()
	return errors.Join(err, os.RemoveAll(s.Dir))
}
