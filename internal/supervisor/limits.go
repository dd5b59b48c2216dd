//go:build linux

package supervisor

import (
	"fmt"

	"golang.org/x/sys/unix"
)

const (
	// spareFiles covers the runtime, the logs, the pid files and the saves in progress.
	spareFiles = 32
	// maxZoneNames is what the kernel allows one variable, less that variable's name.
	maxZoneNames = 128<<10 - 16
)

// checkLimits refuses a plan that would run out of something half-way.
func (p *plan) checkLimits() error {
	var limit unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &limit); err != nil {
		return err
	}
	files, names := uint64(spareFiles+2*p.workers+len(p.Listen)), 0
	for _, z := range p.Zones {
		if files += 2; z.State != "" {
			files++
		}
		names += len(z.Name) + 1
	}
	const workerSpare = 8
	switch workerFiles := uint64(workerSpare + len(p.Zones) + len(p.Listen)); {
	case files > limit.Cur:
		return fmt.Errorf("%s: %d zones and %d workers need %d open files, but the limit is %d (a zone takes 2, or 3 with state=; raise ulimit -n or LimitNOFILE, or declare fewer)",
			p.Path, len(p.Zones), p.workers, files, limit.Cur)
	case p.isStock() && p.RlimitNofile != 0 && workerFiles > p.RlimitNofile:
		return fmt.Errorf("%s: with %d zones a worker needs %d open files, but worker_rlimit_nofile is %d", p.Path, len(p.Zones), workerFiles, p.RlimitNofile)
	case names > maxZoneNames:
		return fmt.Errorf("%s: the names of the %d zones take %d bytes, but the limit is %d, as workers get them in one variable", p.Path, len(p.Zones), names, maxZoneNames)
	}
	return nil
}

// checkCapabilities says which right a root that has dropped some lacks for "user".
func checkCapabilities() error {
	var sets [2]unix.CapUserData
	if err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]); err != nil {
		return nil // then the first use of one will tell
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
