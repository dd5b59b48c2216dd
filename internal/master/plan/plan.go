//go:build linux

// Package plan resolves a configuration against the machine: its defaults, users,
// programs and limits. It changes nothing there.
package plan

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/shdict/shdict/internal/cgroup"
	"github.com/shdict/shdict/internal/config"
	"github.com/shdict/shdict/internal/segment"
)

const maxSocketPath = 107

// Source is where the configuration comes from: the flags -c, -p and -g.
type Source struct {
	File string
	config.Options
}

// Plan is a configuration in which Workers and Listen have their defaults.
type Plan struct {
	*config.Config
	Dir           string    // of the zones
	RunAs         *Identity // nil: the master's
	PrivateSocket string    // "" if the configuration has a listen
	Warnings      []string
	zones         map[string]bool
}

// Read reads as much as it takes to find a running master. With an error it
// returns what the configuration said before that.
func (s Source) Read() (*Plan, error) {
	cfg, err := config.Load(s.File, s.Options)
	dir, dirErr := filepath.Abs(segment.Dir(cfg.ShmDir))
	p := &Plan{Config: cfg, Dir: dir, zones: map[string]bool{}}
	for _, z := range p.Zones {
		p.zones[z.Name] = true
	}
	return p, cmp.Or(err, dirErr)
}

// Load resolves all but the programs, which need not be installed for a check.
func (s Source) Load() (*Plan, error) {
	p, err := s.Read()
	if err != nil {
		return nil, err
	}
	// GOMAXPROCS will not do: it never goes below 2 for a quota, and its variable is meant for the workers.
	if p.Workers == 0 {
		p.Workers = cgroup.LimitCPUs(os.DirFS("/"), len(AllowedCPUs()))
	}
	if len(p.Listen) == 0 {
		if p.PrivateSocket = p.PrivateFile(".sock"); len(p.PrivateSocket) > maxSocketPath {
			p.PrivateSocket = "/tmp/shdict-master-" + Digest(p.PrivateSocket) + ".sock"
		}
		p.Listen = []config.Listen{{Network: "unix", Address: p.PrivateSocket}}
	}
	for _, l := range p.Listen {
		if p.StockWorker() && !isLocal(l) {
			p.Warnf("%s is beyond loopback, and the API of %s has no authentication: whoever can connect can read and change every zone", l.Address, stockWorker)
		}
	}
	if p.User != "" && os.Geteuid() != 0 {
		p.Warnf(`"user" is ignored, because the master does not run as root`)
	} else if p.User != "" {
		if p.RunAs, err = lookUpUser(p.User, p.Group); err != nil {
			return nil, fmt.Errorf("user %q: %w", p.User, err)
		}
	}
	return p, p.checkLimits()
}

func isLocal(l config.Listen) bool {
	addr, err := netip.ParseAddrPort(l.Address)
	return l.Network == "unix" || strings.HasPrefix(l.Address, "localhost:") || err == nil && addr.Addr().IsLoopback()
}

// Warnf adds to Warnings.
func (p *Plan) Warnf(format string, args ...any) {
	p.Warnings = append(p.Warnings, fmt.Sprintf(format, args...))
}

// ZoneError says which directive an error is about.
func ZoneError(z config.Zone, err error) error {
	return fmt.Errorf("%s: zone %.80q: %w", z.Pos, z.Name, err)
}

// Declares reports whether the plan has a zone of that name.
func (p *Plan) Declares(zone string) bool { return p.zones[zone] }

// Only returns a copy of the plan with one zone.
func (p *Plan) Only(z config.Zone) *Plan {
	one, cfg := *p, *p.Config
	one.Config, cfg.Zones = &cfg, []config.Zone{z}
	return &one
}

// ZoneNames returns the names of the zones, in the order declared.
func (p *Plan) ZoneNames() (names []string) {
	for _, z := range p.Zones {
		names = append(names, z.Name)
	}
	return names
}

// Folders returns those in which the master creates files.
func (p *Plan) Folders() []string {
	dirs := []string{p.Dir}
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

// PidFiles returns the private pid file, which every master has, and then the
// configured one, which may turn out to be nginx's.
func (p *Plan) PidFiles() []string {
	if p.PidFile == "" {
		return []string{p.PrivateFile(".pid")}
	}
	return []string{p.PrivateFile(".pid"), p.PidFile}
}

// PrivateFile names a file of this configuration's master. It lies with the
// zones, the one folder that every master can write, under a name that no zone has.
func (p *Plan) PrivateFile(ext string) string {
	return filepath.Join(p.Dir, "shdict-master-"+Digest(p.Path)+ext)
}

// Digest stands for s in a file's name.
func Digest(s string) string { return fmt.Sprintf("%.6x", sha256.Sum256([]byte(s))) }
