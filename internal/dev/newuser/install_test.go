//go:build slow && linux

package newuser

import (
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/shdict/shdict/internal/dev/testenv"
)

// mainJob types the README's session at the running master, and sees that the
// value is then served by another worker.
func (u user) mainJob() {
	u.Helper()
	for _, session := range blocks(u.T, "console") {
		for _, step := range strings.Split("\n"+strings.TrimSpace(session), "\n$ ")[1:] {
			command, output, _ := strings.Cut(strings.ReplaceAll(step, readmeAddr, u.addr), "\n")
			u.want(u.home, command, output)
		}
	}
	workers := map[string]bool{}
	testenv.Eventually(u, "two workers have answered", func() bool {
		for line := range strings.Lines(u.sh(u.home, "curl -fi http://"+u.addr+"/v1/dogs/Jim")) {
			if strings.HasPrefix(line, "X-Worker-Pid: ") {
				workers[line] = true
			}
		}
		return len(workers) >= 2
	})
}

// importIt runs the README's Go program in a new module, after the README's
// way of depending on shdict that holds the words.
func (u user) importIt(module, words string) {
	u.Helper()
	u.write(module+"/main.go", blocks(u.T, "go")[0])
	u.sh(u.path(module), "go mod init example.com/"+module+"\n"+u.block(words))
	u.runTwice(module)
}

// runTwice runs the README's program, which finds its value the second time.
func (u user) runTwice(module string) {
	u.Helper()
	dir := u.path(module)
	u.want(dir, "go run .", "asking the database\n{Jim 8} <nil>\n")
	u.want(dir, "go run .", "{Jim 8} <nil>\n")
	u.sh(dir, `rm "$SHDICT_DIR/shdict.app"`)
}

// importContrib builds a program that imports every module under contrib, after the
// README's way of depending on one that holds the words.
func (u user) importContrib(module, words string) {
	u.Helper()
	modules, err := filepath.Glob(u.path("shdict/contrib/*/go.mod"))
	if must(u.T, err); len(modules) < 4 {
		u.Fatalf("found only %q", modules)
	}
	script := u.block(words)
	for _, file := range modules {
		name := filepath.Base(filepath.Dir(file))
		u.write(module+"/"+name+".go", "package main\n\nimport _ \"github.com/shdict/shdict/contrib/"+name+"\"\n")
		u.sh(u.path(module), strings.ReplaceAll(script, "nearcache", name)+"go build -o /dev/null .")
	}
}

func TestFollowTheReadme(t *testing.T) {
	u := newUser(t)
	u.sh(u.home, `git clone -q "$URL" shdict`)
	clone := u.path("shdict")

	t.Run("make run", func(t *testing.T) {
		u := u.in(t)
		// The whole suite has a run of its own.
		printed := u.serve(clone, strings.Replace(u.block("make run"), "make test", "make --dry-run test", 1))
		u.mainJob()
		u.importIt("replaced", "-replace")
		u.importContrib("replaced", "-replace")
		u.importIt("workspace", "go work")

		hints := 0
		for line := range strings.Lines(printed) {
			if strings.HasPrefix(line, "  ") {
				u.sh(clone, line)
				hints++
			}
		}
		if hints == 0 {
			t.Errorf("nothing to try next:\n%s", printed)
		}
	})

	t.Run("git URL", func(t *testing.T) {
		u := u.in(t)
		u.write("fetched/main.go", blocks(t, "go")[0])
		u.sh(u.path("fetched"), "go mod init example.com/fetched\n"+u.block("insteadOf"))
		u.write("fetched/shdict.conf", read(t, clone, "examples", "shdict.conf"))
		u.serve(u.path("fetched"), `"$GOBIN/shdict-master" -c shdict.conf`)
		u.mainJob()
		u.runTwice("fetched")
		u.importContrib("fetched", "contrib/nearcache@")
		u.want(u.home, "bin/shdict get dogs Jim", "8")
	})

	t.Run("archive", func(t *testing.T) {
		u := u.in(t)
		u.sh(clone, `rm -rf "$GOBIN"`+"\n"+u.block("make dist"))
		u.want(u.home, "ls bin", "shdict\nshdict-master\nshdict-worker\n")
		u.sh(u.home, "cp -R shdict/dist download; cd download; sha256sum -c SHA256SUMS")
		download := u.path("download")
		u.serve(download, strings.ReplaceAll(u.block("tar x"), "amd64", runtime.GOARCH))
		u.mainJob()

		version := strings.TrimSpace(u.sh(clone, "git describe --always"))
		for arch, qemu := range map[string]string{"amd64": "qemu-x86_64", "arm64": "qemu-aarch64"} {
			dir := filepath.Join(download, "shdict-"+version+"-linux-"+arch)
			run := ""
			if arch != runtime.GOARCH {
				u.sh(download, "tar xzf *-"+arch+".tar.gz")
				run = testenv.Need(t, qemu) + " "
			}
			for _, program := range []string{"shdict", "shdict-master", "shdict-worker"} {
				wantStatic(t, filepath.Join(dir, program))
			}
			u.want(dir, run+"./shdict get dogs Jim", "8")
			if got := u.sh(dir, run+"./shdict-master -v 2>&1"); !strings.Contains(got, version) {
				t.Errorf("%s: the version is %q, want %s", arch, got, version)
			}
		}
	})

	u.want(clone, "git status --porcelain", "")
	if len(*u.unread) > 0 {
		t.Errorf("these blocks of the README were not run: %q", *u.unread)
	}
}

func wantStatic(t *testing.T, path string) {
	t.Helper()
	f, err := elf.Open(path)
	must(t, err)
	defer f.Close()
	for _, p := range f.Progs {
		if p.Type == elf.PT_INTERP {
			t.Errorf("%s needs a dynamic loader", path)
		}
	}
}

func TestTheReadmesGoCodeCompiles(t *testing.T) {
	for _, code := range blocks(t, "go") {
		file := filepath.Join(t.TempDir(), "main.go")
		must(t, os.WriteFile(file, []byte(code), 0o644))
		cmd := exec.Command("go", "build", "-o", os.DevNull, file)
		cmd.Dir = testenv.Root(t)
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Errorf("%v\n%s", err, out)
		}
	}
}
