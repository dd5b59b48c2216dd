//go:build linux

package master

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/dev/testenv"
)

// deployment is a file of deploy/, with its paths moved into a site.
type deployment struct {
	*site
	text string
}

func newDeployment(t *testing.T, file string) deployment {
	s := newSite(t, "")
	testenv.Build(t, "./cmd/shdict-worker")
	master, command := testenv.Build(t, "./cmd/shdict-master"), testenv.Build(t, "./cmd/shdict")
	text, err := os.ReadFile(filepath.Join(testenv.Root(t), "deploy", file))
	s.must(err)
	return deployment{s, strings.NewReplacer(
		"/usr/local/bin/shdict-master", master, "[/shdict-master,", "["+master+",", "[/shdict,", "["+command+",",
		"/etc/shdict", s.dir, "/var/lib/shdict", s.dir,
	).Replace(string(text))}
}

func (d deployment) find(pattern string) string {
	d.t.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(d.text)
	if match == nil {
		d.t.Fatalf("want %s in:\n%s", pattern, d.text)
	}
	return match[1]
}

// commandAt returns the command line that a pattern finds.
func (d deployment) commandAt(pattern string) *exec.Cmd {
	words := strings.Fields(strings.ReplaceAll(d.find(pattern), ",", ""))
	cmd := exec.Command(words[0], words[1:]...)
	cmd.Env = d.command().Env
	return cmd
}

func TestUnitsStopAfterAnUpgradeWaitsForTheSave(t *testing.T) {
	d := newDeployment(t, "shdict.service")
	d.configure(savedDogs)
	d.expect("ready:", func() { d.launch(d.commandAt(`\nExecStart=(.*)`)) })
	d.set(d.attach("dogs"), "Jim", "8")
	d.must(d.commandAt(`\nExecReload=(.*)`).Run())
	d.run(0, "-s", "upgrade", "-w")
	d.follow(d.number(d.read("stderr"), `\(pid (\d+)\) is serving`))
	d.must(d.commandAt(`\nExecStop=-(.*)`).Run())
	contains(t, d.read("dogs.jsonl"), "Jim")
	d.wantClean()
}

func TestSidecarsConfigurationCommandAndProbe(t *testing.T) {
	d := newDeployment(t, "sidecar.yaml")
	d.configure(d.find(`(?s)shdict.conf: \|\n(.*?)---`))
	const probe = `exec:\s+command: \[(.*)\]`
	equal(t, "the probe passes before the start", d.commandAt(probe).Run() == nil, false)
	m := d.launch(d.commandAt(`\n {6}command: \[(.*)\]`))
	testenv.Eventually(t, "the probe to pass", func() bool { return d.commandAt(probe).Run() == nil })
	d.set(d.attach("cache"), "Jim", "8")
	d.awaitFile("stderr", "ready:")
	m.stop(unix.SIGQUIT)
	contains(t, d.read("cache.jsonl"), "Jim")
}
