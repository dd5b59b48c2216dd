//go:build linux

package plan

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"

	"golang.org/x/sys/unix"
)

const stockWorker = "shdict-worker"

// Identity is the directive user, in numbers.
type Identity struct {
	UID, GID int
	Groups   []int
}

// lookUpUser takes, as nginx does, the group of the user's name by default.
// Where there is none, as for Debian's "nobody", it takes the user's own.
func lookUpUser(name, group string) (*Identity, error) {
	u, err := user.Lookup(name)
	if err != nil {
		return nil, err
	}
	if g, err := user.LookupGroup(cmp.Or(group, name)); err == nil {
		u.Gid = g.Gid // GroupIds adds it to the groups that list the user, as initgroups(3) does
	} else if group != "" {
		return nil, err
	}
	groups, err := u.GroupIds()
	if err != nil {
		groups = []string{u.Gid}
	}
	var ids []int
	for _, text := range append([]string{u.Uid, u.Gid}, groups...) {
		id, err := strconv.Atoi(text)
		if err != nil {
			return nil, err
		}
		ids = append(ids, id)
	}
	return &Identity{UID: ids[0], GID: ids[1], Groups: ids[2:]}, nil
}

// CheckCapabilities says which right a root that has dropped some lacks for "user".
func (p *Plan) CheckCapabilities() error {
	var sets [2]unix.CapUserData
	if p.RunAs == nil || p.RunAs.UID == 0 || unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]) != nil {
		return nil // if Capget fails, the first use of a right will tell
	}
	for _, c := range []struct {
		bit  int
		name string
	}{{unix.CAP_SETUID, "SETUID"}, {unix.CAP_SETGID, "SETGID"}, {unix.CAP_CHOWN, "CHOWN"}, {unix.CAP_DAC_OVERRIDE, "DAC_OVERRIDE"}} {
		if sets[0].Effective&(1<<c.bit) == 0 {
			return fmt.Errorf(`the master lacks CAP_%s (with "user" it needs SETUID, SETGID, CHOWN and DAC_OVERRIDE; or start it as that user)`, c.name)
		}
	}
	return nil
}

// StockWorker reports whether the workers are shdict-worker.
func (p *Plan) StockWorker() bool {
	return p.WorkerCommand == nil || filepath.Base(p.WorkerCommand[0]) == stockWorker
}

// FindPrograms makes the commands' programs absolute paths.
func (p *Plan) FindPrograms(b Binary) (err error) {
	if p.WorkerCommand == nil {
		p.WorkerCommand = []string{stockWorker}
	}
	if p.WorkerCommand[0] == stockWorker {
		for _, dir := range []string{filepath.Dir(b.Path), b.realDir, ""} {
			if p.WorkerCommand[0], err = findProgram(filepath.Join(dir, stockWorker)); err == nil {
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

// Binary says where the master's program is.
type Binary struct {
	// Path is how it was started, with links unresolved: an upgrade runs what is there by then.
	Path    string
	realDir string
}

// FindBinary finds this process's program.
func FindBinary() (Binary, error) {
	real, err := os.Executable()
	path, _ := findProgram(os.Args[0]) // the real path will do instead
	return Binary{cmp.Or(path, real), filepath.Dir(real)}, err
}

// AllowedCPUs lists the CPUs that the master may run on.
func AllowedCPUs() (cpus []int) {
	var set unix.CPUSet
	if err := unix.SchedGetaffinity(0, &set); err != nil {
		return []int{0}
	}
	for cpu := 0; len(cpus) < set.Count(); cpu++ {
		if set.IsSet(cpu) {
			cpus = append(cpus, cpu)
		}
	}
	return cpus
}

// CPUs returns a worker's CPUs, or nil for all. As in nginx, the last mask
// serves the workers that have none.
func (p *Plan) CPUs(worker int) []int {
	switch a := p.Affinity; {
	case a.Auto:
		choice := AllowedCPUs()
		if len(a.Masks) > 0 {
			choice = a.Masks[0]
		}
		return []int{choice[worker%len(choice)]}
	case len(a.Masks) > 0:
		return a.Masks[min(worker, len(a.Masks)-1)]
	}
	return nil
}

// checkLimits refuses a plan that would run out of something half-way.
func (p *Plan) checkLimits() error {
	const (
		// These cover the runtime, the logs, the pid files and the saves in progress.
		masterSpare, workerSpare = 32, 8
		// maxNames is what the kernel allows one variable, less that variable's name.
		maxNames = 128<<10 - 16
	)
	var limit unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &limit); err != nil {
		return err
	}
	files, names := uint64(masterSpare+2*p.Workers+len(p.Listen)), 0
	for _, z := range p.Zones {
		if files += 2; z.State != "" {
			files++
		}
		names += len(z.Name) + 1
	}
	switch workerFiles := uint64(workerSpare + len(p.Zones) + len(p.Listen)); {
	case files > limit.Cur:
		return fmt.Errorf("%s: %d zones and %d workers need %d open files, but the limit is %d (a zone takes 2, or 3 with state=; raise ulimit -n or LimitNOFILE, or declare fewer)",
			p.Path, len(p.Zones), p.Workers, files, limit.Cur)
	case p.StockWorker() && p.RlimitNofile != 0 && workerFiles > p.RlimitNofile:
		return fmt.Errorf("%s: with %d zones a worker needs %d open files, but worker_rlimit_nofile is %d", p.Path, len(p.Zones), workerFiles, p.RlimitNofile)
	case names > maxNames:
		return fmt.Errorf("%s: the names of the %d zones take %d bytes, but the limit is %d, as workers get them in one variable", p.Path, len(p.Zones), names, maxNames)
	}
	return nil
}
