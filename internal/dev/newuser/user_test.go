//go:build slow && linux

package newuser

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/shdict/shdict/internal/dev/testenv"
)

const readmeAddr = "127.0.0.1:8080"

// user has a home folder with a git repository of this tree, and nothing else
// of the project. Its zones and its port are its own.
type user struct {
	*testing.T
	home, zones, addr string
	env               []string
	unread            *[]string // the README's shell blocks that no test has taken
}

func newUser(t *testing.T) user {
	for _, program := range []string{"git", "make", "curl", "tar"} {
		testenv.Need(t, program)
	}
	u := user{T: t, home: t.TempDir(), zones: testenv.ZoneDir(t), addr: testenv.FreeAddr(t), unread: new(blocks(t, "sh"))}
	root := testenv.Root(t)
	u.env = os.Environ()
	goEnv := func(name string) string { return strings.TrimSpace(u.sh(root, "go env "+name)) }
	files := strings.Split(strings.TrimSuffix(u.sh(root, "git ls-files -z --cached --others --exclude-standard"), "\x00"), "\x00")

	// A git hook's variables would lead git back to the real repository.
	u.env = slices.DeleteFunc(u.env, func(v string) bool { return strings.HasPrefix(v, "GIT_") })
	u.env = append(u.env,
		"HOME="+u.home, "XDG_CONFIG_HOME="+u.home, "SHDICT_DIR="+u.zones, "MAKEFLAGS=", "no_proxy=127.0.0.1,"+os.Getenv("no_proxy"),
		"URL=file://"+u.path("origin"), "GIT_ALLOW_PROTOCOL=file",
		"CGO_ENABLED=0", "GOWORK=", "GOBIN="+u.path("bin"),
		// The module cache is new, since this tree's versions do not belong in
		// the real one. That serves the downloads, and -trimpath lets the real
		// build cache serve too.
		"GOMODCACHE="+u.path("mod"), "GOPROXY=file://"+goEnv("GOMODCACHE")+"/cache/download,"+goEnv("GOPROXY"), "GOSUMDB=off",
		"GOCACHE="+goEnv("GOCACHE"), "GOFLAGS=-trimpath -modcacherw",
	)
	u.write("go/telemetry/mode", "off") // or go would write here in the background

	for _, name := range files {
		if _, err := os.Stat(filepath.Join(root, name)); err == nil { // git lists deleted files too
			text := read(t, root, name)
			if name == "examples/shdict.conf" {
				text = strings.ReplaceAll(text, readmeAddr, u.addr)
			}
			u.write(filepath.Join("origin", name), text)
		}
	}
	u.sh(u.path("origin"), `git init -qb main; git add .; git -c user.name=test -c user.email=test@example.invalid commit -qm tree`)
	return u
}

// in returns the user for a subtest.
func (u user) in(t *testing.T) user {
	u.T = t
	return u
}

func (u user) path(name string) string { return filepath.Join(u.home, name) }

func (u user) write(name, text string) {
	must(u.T, os.MkdirAll(filepath.Dir(u.path(name)), 0o755))
	must(u.T, os.WriteFile(u.path(name), []byte(text), 0o644))
}

// block returns the README's shell block that holds some words.
func (u user) block(words string) string {
	u.Helper()
	i := slices.IndexFunc(*u.unread, func(b string) bool { return strings.Contains(b, words) })
	if i < 0 {
		u.Fatalf("no shell block of the README has %q", words)
	}
	block := (*u.unread)[i]
	*u.unread = slices.Delete(*u.unread, i, i+1)
	return block
}

func (u user) command(dir, script string) *exec.Cmd {
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir, cmd.Env = dir, u.env
	return cmd
}

// sh runs a script that has to succeed, and returns its standard output.
func (u user) sh(dir, script string) string {
	u.Helper()
	var stderr strings.Builder
	cmd := u.command(dir, script)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		u.Fatalf("%s\n%v\n%s%s", script, err, out, stderr.String())
	}
	return string(out)
}

func (u user) want(dir, script, output string) {
	u.Helper()
	if got := u.sh(dir, script); got != output {
		u.Errorf("%s: got %q, want %q", script, got, output)
	}
}

// serve starts a script that runs a master, as a terminal's foreground job, and
// returns what it printed until the workers were up. When the test ends it gets
// a Ctrl-C, which has to leave no process and no zone.
func (u user) serve(dir, script string) (printed string) {
	log, err := os.Create(filepath.Join(u.TempDir(), "log"))
	must(u.T, err)
	defer log.Close()
	cmd := u.command(dir, script)
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = log, log, &syscall.SysProcAttr{Setpgid: true}
	must(u.T, cmd.Start())
	u.Cleanup(func() {
		processes := family(cmd.Process.Pid)
		must(u.T, syscall.Kill(-cmd.Process.Pid, syscall.SIGINT))
		_ = cmd.Wait() // it reports the signal
		if len(processes) < 5 {
			u.Errorf("only %d processes ran:\n%s", len(processes), read(u.T, log.Name()))
		}
		testenv.Eventually(u, "every process has ended", func() bool { return !slices.ContainsFunc(processes, running) })
		u.want(u.zones, "find . -mindepth 1 ! -type d", "")
	})
	// Not testenv.Eventually: the script may have to compile for longer than that waits.
	for ; !strings.Contains(printed, "ready:"); time.Sleep(10 * time.Millisecond) {
		if printed = read(u.T, log.Name()); !running(cmd.Process.Pid) {
			u.Fatalf("%s\nended early:\n%s", script, printed)
		}
	}
	return printed
}

// family returns a process and its descendants.
func family(pid int) []int {
	pids := []int{pid}
	lists, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", pid))
	for _, list := range lists {
		children, _ := os.ReadFile(list)
		for child := range strings.FieldsSeq(string(children)) {
			if child, err := strconv.Atoi(child); err == nil {
				pids = append(pids, family(child)...)
			}
		}
	}
	return pids
}

func running(pid int) bool {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	return err == nil && !strings.Contains(string(stat), ") Z ")
}

// blocks returns the README's code in one language.
func blocks(t *testing.T, language string) []string { return blocksOf(t, "README.md", language) }

func blocksOf(t *testing.T, page, language string) []string {
	var code []string
	for _, m := range fenced.FindAllStringSubmatch(read(t, testenv.Root(t), page), -1) {
		if m[1] == language {
			code = append(code, m[2])
		}
	}
	if len(code) == 0 {
		t.Fatalf("%s has no %s block", page, language)
	}
	return code
}
