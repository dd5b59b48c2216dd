//go:build linux

// Package master is the command shdict-master: its flags, and its check of a
// configuration. The packages below it have one job each:
//
//	supervisor   workers, sockets, signals, reloads and upgrades
//	zones        creating, adopting, resizing, rescuing and removing zones
//	statefile    loading and saving a zone's state file
//	client       -s
//	control      pid files, the control socket and the status file
//	plan         a configuration resolved against the machine
//	errlog       the error log, and sd_notify
//	wait         the time limits
//
// Each imports only those below it. The tests here run them together, as processes.
package master

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime/debug"
	"strings"

	"github.com/shdict/shdict/internal/master/client"
	"github.com/shdict/shdict/internal/master/control"
	"github.com/shdict/shdict/internal/master/errlog"
	"github.com/shdict/shdict/internal/master/plan"
	"github.com/shdict/shdict/internal/master/supervisor"
	"github.com/shdict/shdict/internal/snapshot"
	"github.com/shdict/shdict/internal/textenc"
)

const usage = `Usage: shdict-master [-hvtTqw] [-c FILE] [-p PREFIX] [-g DIRECTIVES] [-s SIGNAL]

Creates the shared-memory zones of a configuration and runs workers on them.

  -c FILE        the configuration (default: shdict.conf)
  -p PREFIX      where relative paths start (default: the folder of FILE)
  -g DIRECTIVES  more top-level directives, such as 'worker_processes 2;'
  -t             check the configuration and exit
  -T             as -t, and print every file that was read
  -q             with -t or -T, print no message but errors
  -s SIGNAL      tell the running master to stop, quit, reload or reopen, or to
                 upgrade to the binary at its path, with a rollback if that fails
  -w             with -s, wait for the outcome and exit by it
  -v             print the version and exit
  -h             print this help and exit

One line is a working configuration:

  lua_shared_dict dogs 10m;
`

type flags struct {
	source                                 plan.Source
	order                                  string // the word after -s
	help, version, test, dump, quiet, wait bool
}

// parseFlags reads flags as nginx does: -tq is two, and -cFILE is one.
func parseFlags(args []string) (flags, error) {
	f := flags{source: plan.Source{File: "shdict.conf"}}
	switches := map[byte]*bool{'h': &f.help, '?': &f.help, 'v': &f.version, 't': &f.test, 'T': &f.dump, 'q': &f.quiet, 'w': &f.wait}
	values := map[byte]*string{'c': &f.source.File, 'p': &f.source.Prefix, 'g': &f.source.Directives, 's': &f.order}
	for len(args) > 0 {
		arg := args[0]
		args = args[1:]
		if arg == "--help" || arg == "--version" {
			arg = arg[1:3]
		}
		letters, ok := strings.CutPrefix(arg, "-")
		if !ok || letters == "" {
			return f, fmt.Errorf("unexpected argument %q (name the configuration with -c FILE)", arg)
		}
		for letters != "" {
			letter := letters[0]
			letters = letters[1:]
			if on := switches[letter]; on != nil {
				*on = true
				continue
			}
			value := values[letter]
			if value == nil {
				return f, fmt.Errorf("invalid option %q (see -h)", arg)
			}
			if letters == "" && len(args) > 0 {
				letters, args = args[0], args[1:]
			} else if letters == "" {
				return f, fmt.Errorf("the option -%c needs a value (see -h)", letter)
			}
			if *value, letters = letters, ""; letter == 's' && control.Signals[f.order] == 0 {
				return f, fmt.Errorf("invalid signal %q (write stop, quit, reload, reopen or upgrade)", f.order)
			}
		}
	}
	if f.wait && f.order == "" {
		return f, errors.New("the option -w needs -s (see -h)")
	}
	return f, nil
}

// Main is the whole command. It takes over the process's signals and children,
// and returns its exit status. An empty version means the module's.
func Main(version string) int {
	if os.Args[0] == supervisor.Launcher {
		var log errlog.Logger
		log.Printf(errlog.Emerg, "%v", supervisor.Launch(&log, os.Args[1:]))
		return 127
	}
	if info, ok := debug.ReadBuildInfo(); ok && version == "" {
		version = info.Main.Version
	}
	version = cmp.Or(version, "(devel)")
	f, err := parseFlags(os.Args[1:])
	ok := true
	switch {
	case err != nil:
	case f.help:
		fmt.Fprint(os.Stderr, usage)
	case f.version:
		say("version %s", version)
	case f.test || f.dump:
		ok, err = testConfig(f)
	case f.order != "":
		err = client.Send(f.source, f.order, f.wait, func(err error) { say("[warn] %v", err) })
	default:
		ok, err = supervisor.Run(version, f.source)
	}
	if err != nil {
		say("[emerg] %v", err)
	}
	if err != nil || !ok {
		return 1
	}
	return 0
}

// say is for the person at the command line.
func say(format string, args ...any) {
	fmt.Fprintln(os.Stderr, "shdict-master:", textenc.Printable(fmt.Sprintf(format, args...)))
}

// testConfig is -t and -T. It creates, binds and runs nothing.
func testConfig(f flags) (ok bool, err error) {
	p, err := f.source.Load()
	for i := 0; err == nil && i < len(p.Zones); i++ {
		if z := p.Zones[i]; z.State != "" {
			if _, bad := (snapshot.State{Path: z.State}).Verify(context.Background(), z.Size); bad != nil && !errors.Is(bad, fs.ErrNotExist) {
				err = plan.ZoneError(z, bad)
			}
		}
	}
	if err != nil {
		say("[emerg] %v", err)
		say("configuration file %s test failed", f.source.File)
		return false, nil
	}
	// A configuration is often checked where its programs and folders are not installed.
	warned := len(p.Warnings)
	b, err := plan.FindBinary()
	if err = errors.Join(err, p.FindPrograms(b)); err != nil {
		p.Warnf("%v", err)
	}
	for _, dir := range p.Folders() {
		if _, err := os.Stat(dir); errors.Is(err, fs.ErrNotExist) {
			p.Warnf("the folder %s does not exist", dir)
		}
	}
	if !f.quiet {
		for _, notice := range p.Notices {
			say("[notice] %s", notice)
		}
		for _, warning := range p.Warnings {
			say("[warn] %s", warning)
		}
		say("the configuration file %s syntax is ok", p.Path)
		if len(p.Warnings) > warned {
			say("configuration file %s is valid, but the master will not start here until what is missing exists", p.Path)
		} else {
			say("configuration file %s test is successful", p.Path)
		}
	}
	if f.dump {
		for _, file := range p.Files {
			if _, err := fmt.Printf("# configuration file %s:\n%s\n", textenc.Printable(file.Path), textenc.Lines(file.Text)); err != nil {
				return false, err
			}
		}
	}
	return true, nil
}
