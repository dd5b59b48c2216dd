//go:build linux

package supervisor

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/shdict/shdict/internal/config"
	"github.com/shdict/shdict/internal/segment"
)

const (
	stockWorker   = "shdict-worker"
	maxSocketPath = 107
)

// plan is a configuration with its defaults and names resolved.
type plan struct {
	*config.Config
	dir           string          // of the zones
	names         map[string]bool // of the zones
	workers       int
	user          *identity // nil: the master's
	privateSocket string    // "" if the configuration has a listen
	warnings      []string
}

type identity struct {
	UID, GID int
	Groups   []int
}

// readPlan reads as much as it takes to find a running master. With an error it
// returns what the configuration said before that.
func readPlan(f flags) (*plan, error) {
	cfg, err := config.Load(f.config, f.options)
	dir, dirErr := filepath.Abs(segment.Dir(cfg.ShmDir))
	p := &plan{Config: cfg, dir: dir, workers: cfg.Workers, names: map[string]bool{}}
	for _, z := range p.Zones {
		p.names[z.Name] = true
	}
	return p, cmp.Or(err, dirErr)
}

// loadPlan changes nothing on the machine.
func loadPlan(f flags) (*plan, error) {
	p, err := readPlan(f)
	if err != nil {
		return nil, err
	}
	if p.workers == 0 {
		p.workers = usableCPUs(os.DirFS("/"))
	}
	if len(p.Listen) == 0 {
		if p.privateSocket = p.privateFile(".sock"); len(p.privateSocket) > maxSocketPath {
			p.privateSocket = filepath.Join("/tmp", "shdict-master-"+digest(p.privateSocket)+".sock")
		}
		p.Listen = []config.Listen{{Network: "unix", Address: p.privateSocket}}
	}
	if p.isStock() {
		for _, l := range p.Listen {
			if !isLocal(l) {
				p.warnf("%s is beyond loopback, and the API of %s has no authentication: whoever can connect can read and change every zone", l.Address, stockWorker)
			}
		}
	}
	switch {
	case p.User == "":
	case os.Geteuid() != 0:
		p.warnf(`"user" is ignored, because the master does not run as root`)
	default:
		p.user, err = lookUpUser(p.User, p.Group)
	}
	return p, cmp.Or(err, p.checkLimits())
}

func zoneError(z config.Zone, err error) error {
	return fmt.Errorf("%s: zone %.80q: %w", z.Pos, z.Name, err)
}

func (p *plan) warnf(format string, args ...any) {
	p.warnings = append(p.warnings, fmt.Sprintf(format, args...))
}

func (p *plan) report(log *logger) {
	for _, notice := range p.Notices {
		log.announce(notice)
	}
	for _, warning := range p.warnings {
		log.printf(levelWarn, "%s", warning)
	}
}

func (p *plan) isStock() bool {
	return p.WorkerCommand == nil || filepath.Base(p.WorkerCommand[0]) == stockWorker
}

// folders returns those in which the master creates files.
func (p *plan) folders() []string {
	dirs := []string{p.dir}
	add := func(file string) {
		if dir := filepath.Dir(file); filepath.IsAbs(file) && !slices.Contains(dirs, dir) {
			dirs = append(dirs, dir)
		}
	}
	add(p.PidFile)
	for _, z := range p.Zones {
		add(z.State)
	}
	for _, log := range p.ErrorLogs {
		add(log.Path)
	}
	for _, l := range p.Listen {
		add(l.Address)
	}
	return dirs
}

func (p *plan) declares(zone string) bool { return p.names[zone] }

// owners returns the users whose zones the master may adopt.
func (p *plan) owners() []int {
	if p.user == nil {
		return []int{os.Geteuid()}
	}
	return []int{os.Geteuid(), p.user.UID}
}

func (p *plan) statusPath() string { return p.privateFile(".status") }

// privateFile names a file of this configuration's master. It lies with the
// zones, the one folder that every master can write, under a name that no zone has.
func (p *plan) privateFile(ext string) string {
	return filepath.Join(p.dir, "shdict-master-"+digest(p.Path)+ext)
}

func digest(s string) string {
	sum := sha256.Sum256([]byte(s))
	return fmt.Sprintf("%x", sum[:6])
}

func isLocal(l config.Listen) bool {
	addr, err := netip.ParseAddrPort(l.Address)
	return l.Network == "unix" || strings.HasPrefix(l.Address, "localhost:") || err == nil && addr.Addr().IsLoopback()
}

// lookUpUser takes, as nginx does, the group of the user's name by default.
// Where there is none, as for Debian's "nobody", it takes the user's own.
func lookUpUser(name, group string) (*identity, error) {
	u, err := user.Lookup(name)
	if err != nil {
		return nil, fmt.Errorf("user %q: %w", name, err)
	}
	gid := u.Gid
	if group != "" {
		g, err := user.LookupGroup(group)
		if err != nil {
			return nil, fmt.Errorf("user %q: %w", name, err)
		}
		gid = g.Gid
	} else if g, err := user.LookupGroup(name); err == nil {
		gid = g.Gid
	}
	u.Gid = gid // GroupIds adds it to the groups that list the user, as initgroups(3) does
	groups, err := u.GroupIds()
	if err != nil {
		groups = []string{gid}
	}
	var ids []int
	for _, text := range append([]string{u.Uid, gid}, groups...) {
		id, err := strconv.Atoi(text)
		if err != nil {
			return nil, fmt.Errorf("user %q: %w", name, err)
		}
		ids = append(ids, id)
	}
	return &identity{UID: ids[0], GID: ids[1], Groups: ids[2:]}, nil
}

// findPrograms makes the commands' programs absolute paths.
func (p *plan) findPrograms(b binary) (err error) {
	if p.WorkerCommand == nil {
		p.WorkerCommand = []string{stockWorker}
	}
	if p.WorkerCommand[0] == stockWorker {
		for _, path := range []string{filepath.Join(filepath.Dir(b.path), stockWorker), filepath.Join(b.realDir, stockWorker), stockWorker} {
			if p.WorkerCommand[0], err = findProgram(path); err == nil {
				break
			}
		}
		if err != nil {
			return fmt.Errorf("%s is neither in %s nor on PATH (install it beside the master, or set worker_command)", stockWorker, b.realDir)
		}
	} else if p.WorkerCommand[0], err = findProgram(p.WorkerCommand[0]); err != nil {
		return fmt.Errorf("worker_command: %w", err)
	}
	if p.InitCommand != nil {
		if p.InitCommand[0], err = findProgram(p.InitCommand[0]); err != nil {
			return fmt.Errorf("init_command: %w", err)
		}
	}
	return nil
}

func findProgram(name string) (string, error) {
	path, err := exec.LookPath(name)
	if err != nil {
		return "", err
	}
	return filepath.Abs(path)
}

// binary says where the master's program is.
type binary struct {
	// path is how it was started, with links unresolved: an upgrade runs what
	// is there by then.
	path    string
	realDir string
}

func findBinary(arg0 string) (binary, error) {
	real, err := os.Executable()
	if err != nil {
		return binary{}, err
	}
	path, err := findProgram(arg0)
	if err != nil {
		path = real
	}
	return binary{path, filepath.Dir(real)}, nil
}
