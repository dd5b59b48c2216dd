//go:build linux

package supervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime/debug"
	"strings"
	"syscall"

	"github.com/shdict/shdict/internal/config"
	"github.com/shdict/shdict/internal/jobctl"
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
	config                                 string
	options                                config.Options
	order                                  string // the word after -s
	signal                                 syscall.Signal
	help, version, test, dump, quiet, wait bool
}

var signalsByName = map[string]syscall.Signal{
	"stop": syscall.SIGTERM, "quit": syscall.SIGQUIT, "reload": syscall.SIGHUP, "reopen": syscall.SIGUSR1,
	"upgrade": syscall.SIGUSR2,
}

// parseFlags reads flags as nginx does: -tq is two, and -cFILE is one.
func parseFlags(args []string) (flags, error) {
	f := flags{config: "shdict.conf"}
	switches := map[byte]*bool{'h': &f.help, '?': &f.help, 'v': &f.version, 't': &f.test, 'T': &f.dump, 'q': &f.quiet, 'w': &f.wait}
	values := map[byte]*string{'c': &f.config, 'p': &f.options.Prefix, 'g': &f.options.Directives, 's': &f.order}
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
			*value, letters = letters, ""
			if letter == 's' {
				if f.signal = signalsByName[f.order]; f.signal == 0 {
					return f, fmt.Errorf("invalid signal %q (write stop, quit, reload or reopen, or upgrade)", f.order)
				}
			}
		}
	}
	if f.wait && f.signal == 0 {
		return f, errors.New("the option -w needs -s (see -h)")
	}
	return f, nil
}

// Main is the whole command. It takes over the process's signals and children,
// and returns its exit status. An empty version means the module's.
func Main(version string) int {
	log := newLogger()
	defer log.flush()
	if os.Args[0] == launcherName {
		log.printf(levelEmerg, "%v", launcher(log, os.Args[1:]))
		return 127
	}
	f, err := parseFlags(os.Args[1:])
	status := 0
	switch {
	case err != nil:
	case f.help:
		fmt.Fprint(os.Stderr, usage)
	case f.version:
		if info, ok := debug.ReadBuildInfo(); ok && version == "" {
			version = info.Main.Version
		}
		say("version %s", cmp.Or(version, "(devel)"))
	case f.test || f.dump:
		status = testConfig(f)
	case f.signal != 0:
		err = sendOrder(f)
	default:
		status, err = start(f, log)
	}
	if err != nil {
		say("[emerg] %v", err)
		return 1
	}
	return status
}

// say is for the person at the command line.
func say(format string, args ...any) {
	fmt.Fprintln(os.Stderr, "shdict-master:", textenc.Printable(fmt.Sprintf(format, args...)))
}

func start(f flags, log *logger) (status int, err error) {
	if err := sealDescriptors(); err != nil {
		return 1, err
	}
	from, err := receiveLegacy()
	if err != nil {
		return 1, err
	}
	var failure error
	defer func() { from.report(cmp.Or(err, failure, errStopping)) }() // unless it has started
	b, err := findBinary(os.Args[0])
	if err != nil {
		return 1, err
	}
	p, err := loadPlan(f)
	switch {
	case err != nil:
		return 1, err
	case p.Daemon && from.Ready == 0:
		return 0, daemonize(b)
	case p.Daemon && from.upgrading():
		log.endStartup(false) // standard error is the log already
	}
	jobctl.Catch()
	if failure = run(f, b, log, from, p); failure != nil {
		return 1, nil
	}
	return 0, nil
}

// testConfig is -t and -T. It creates, binds and runs nothing.
func testConfig(f flags) (status int) {
	p, err := loadPlan(f)
	for i := 0; err == nil && i < len(p.Zones); i++ {
		if z := p.Zones[i]; z.State != "" {
			if _, bad := (snapshot.State{Path: z.State}).Verify(context.Background(), z.Size); bad != nil && !errors.Is(bad, fs.ErrNotExist) {
				err = zoneError(z, bad)
			}
		}
	}
	if err != nil {
		say("[emerg] %v", err)
		say("configuration file %s test failed", f.config)
		return 1
	}
	// A configuration is often checked where its programs and folders are not installed.
	warned := len(p.warnings)
	b, err := findBinary(os.Args[0])
	if err = errors.Join(err, p.findPrograms(b)); err != nil {
		p.warnf("%v", err)
	}
	for _, dir := range p.folders() {
		if _, err := os.Stat(dir); errors.Is(err, fs.ErrNotExist) {
			p.warnf("the folder %s does not exist", dir)
		}
	}
	if !f.quiet {
		for _, notice := range p.Notices {
			say("[notice] %s", notice)
		}
		for _, warning := range p.warnings {
			say("[warn] %s", warning)
		}
		say("the configuration file %s syntax is ok", p.Path)
		if len(p.warnings) > warned {
			say("configuration file %s is valid, but the master will not start here until what is missing exists", p.Path)
		} else {
			say("configuration file %s test is successful", p.Path)
		}
	}
	if f.dump {
		for _, file := range p.Files {
			if _, err := fmt.Printf("# configuration file %s:\n%s\n", textenc.Printable(file.Path), file.Text); err != nil {
				say("[emerg] %v", err)
				return 1
			}
		}
	}
	return 0
}
