package config

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/shdict/shdict/internal/textenc"
	"github.com/shdict/shdict/internal/units"
)

// A directive is a statement that the master takes.
type directive struct {
	usage    string
	min, max int  // arguments
	repeats  bool // may be given more than once
	nginx    bool // nginx has it too, so it is no surprise inside a skipped block
	set      func(l *loader, st *statement, args []string) error
}

var directives = map[string]directive{
	zoneDirective:         {usage: "NAME SIZE [PARAMETER=VALUE ...]", min: 2, max: maxWords, repeats: true, set: (*loader).zone},
	"worker_command":      {usage: "PROGRAM [ARGUMENT ...]", min: 1, max: maxWords, set: (*loader).workerCommand},
	"init_command":        {usage: "PROGRAM [ARGUMENT ...]", min: 1, max: maxWords, set: (*loader).initCommand},
	"shm_dir":             {usage: "FOLDER", min: 1, max: 1, set: (*loader).shmDir},
	"max_bytes_in_flight": {usage: "SIZE", min: 1, max: 1, set: (*loader).maxBytesInFlight},

	"daemon":                  {nginx: true, usage: "on|off", min: 1, max: 1, set: (*loader).daemon},
	"env":                     {nginx: true, usage: "NAME[=VALUE]", min: 1, max: 1, repeats: true, set: (*loader).env},
	"error_log":               {nginx: true, usage: "FILE|stderr [LEVEL]", min: 1, max: maxWords, repeats: true, set: (*loader).errorLog},
	"listen":                  {nginx: true, usage: "HOST:PORT|PORT|unix:PATH", min: 1, max: 1, repeats: true, set: (*loader).listen},
	"pid":                     {nginx: true, usage: "FILE", min: 1, max: 1, set: (*loader).pid},
	"user":                    {nginx: true, usage: "USER [GROUP]", min: 1, max: 2, set: (*loader).user},
	"worker_cpu_affinity":     {nginx: true, usage: "MASK ...|auto [MASK]", min: 1, max: maxWorkers, set: (*loader).affinity},
	"worker_processes":        {nginx: true, usage: "NUMBER|auto", min: 1, max: 1, set: (*loader).workers},
	"worker_rlimit_nofile":    {nginx: true, usage: "NUMBER", min: 1, max: 1, set: (*loader).rlimitNofile},
	"worker_shutdown_timeout": {nginx: true, usage: "TIME", min: 1, max: 1, set: (*loader).shutdownTimeout},
}

func (l *loader) take(st *statement, d directive) error {
	for _, w := range st.words[1:] {
		if !utf8.ValidString(w.text) {
			return st.errorf("%s is not UTF-8 (save the file as UTF-8)", textenc.Excerpt(w.text))
		}
	}
	if err := checkShape(st, d.min, d.max, d.usage); err != nil {
		return err
	}
	if !d.repeats {
		if err := l.once(st, strconv.Quote(st.name())); err != nil {
			return st.errorf("%w", err)
		}
	}
	if err := d.set(l, st, st.args()); err != nil {
		return st.errorf("%w", err)
	}
	return nil
}

func checkShape(st *statement, least, most int, usage string) error {
	var problem string
	switch n := len(st.words) - 1; {
	case st.end == '{':
		problem = "takes no block"
	case n < least:
		problem = "has too few arguments"
	case n > most:
		problem = "does not take " + textenc.Excerpt(st.words[most+1].text)
	case st.words[1].text == "":
		problem = "has an empty argument"
	default:
		return nil
	}
	return st.errorf(`%q %s (write "%s %s;")`, st.name(), problem, st.name(), usage)
}

func (l *loader) command(args []string) []string {
	if strings.Contains(args[0], "/") {
		args[0] = l.path(args[0])
	}
	return args
}

func (l *loader) workerCommand(_ *statement, args []string) error {
	l.cfg.WorkerCommand = l.command(args)
	return nil
}

func (l *loader) initCommand(_ *statement, args []string) error {
	l.cfg.InitCommand = l.command(args)
	return nil
}

func (l *loader) shmDir(_ *statement, args []string) error {
	l.cfg.ShmDir = l.path(args[0])
	return nil
}

func (l *loader) pid(_ *statement, args []string) error {
	l.cfg.PidFile = l.path(args[0])
	return nil
}

func (l *loader) user(_ *statement, args []string) error {
	l.cfg.User = args[0]
	if len(args) > 1 {
		l.cfg.Group = args[1]
	}
	return nil
}

func (l *loader) daemon(_ *statement, args []string) error {
	l.cfg.Daemon = strings.EqualFold(args[0], "on")
	if !l.cfg.Daemon && !strings.EqualFold(args[0], "off") {
		return fmt.Errorf(`invalid value %s for "daemon" (write on or off)`, textenc.Excerpt(args[0]))
	}
	return nil
}

func (l *loader) env(_ *statement, args []string) error {
	if args[0][0] == '=' {
		return fmt.Errorf("env %s has no name (write NAME or NAME=VALUE)", textenc.Excerpt(args[0]))
	}
	l.cfg.Env = append(l.cfg.Env, args[0])
	return nil
}

func (l *loader) workers(_ *statement, args []string) error {
	if args[0] == "auto" {
		l.cfg.Workers = 0
		return nil
	}
	n, err := strconv.ParseUint(args[0], 10, 32)
	if err != nil || n < 1 || n > maxWorkers {
		return fmt.Errorf("invalid worker count %s (write auto, or a number from 1 to %d)", textenc.Excerpt(args[0]), maxWorkers)
	}
	l.cfg.Workers = int(n)
	return nil
}

func (l *loader) rlimitNofile(_ *statement, args []string) error {
	n, err := strconv.ParseUint(args[0], 10, 63)
	if err != nil || n == 0 {
		return fmt.Errorf("invalid limit %s (write a number of open files, such as 65536)", textenc.Excerpt(args[0]))
	}
	l.cfg.RlimitNofile = n
	return nil
}

func (l *loader) shutdownTimeout(_ *statement, args []string) (err error) {
	l.cfg.ShutdownTimeout, err = units.ParseTime(args[0])
	return err
}

func (l *loader) maxBytesInFlight(_ *statement, args []string) (err error) {
	if l.cfg.MaxBytesInFlight, err = ParseSize(args[0]); err == nil && l.cfg.MaxBytesInFlight == 0 {
		return errors.New("max_bytes_in_flight must be more than 0")
	}
	return err
}

func (l *loader) affinity(_ *statement, args []string) error {
	a := &l.cfg.Affinity
	if a.Auto = args[0] == "auto"; a.Auto {
		if args = args[1:]; len(args) > 1 {
			return errors.New(`"worker_cpu_affinity auto" takes at most one mask`)
		}
	}
	for _, arg := range args {
		mask := strings.ReplaceAll(arg, " ", "")
		if strings.Trim(mask, "01") != "" || !strings.Contains(mask, "1") || len(mask) > maxCPUs {
			return fmt.Errorf("invalid CPU mask %s (write up to %d binary digits, such as 0101 for CPUs 0 and 2)", textenc.Excerpt(arg), maxCPUs)
		}
		var cpus []int
		for cpu := range len(mask) {
			if mask[len(mask)-1-cpu] == '1' {
				cpus = append(cpus, cpu)
			}
		}
		a.Masks = append(a.Masks, cpus)
	}
	return nil
}

var levels = []string{"debug", "info", "notice", "warn", "error", "crit", "alert", "emerg"}

func (l *loader) errorLog(st *statement, args []string) error {
	log := ErrorLog{Path: args[0], Level: "error"}
	for i, level := range args[1:] {
		if strings.HasPrefix(level, "debug_") { // nginx's debug_http and the like, of which several may be given
			level = "debug"
		}
		if !slices.Contains(levels, level) || i > 0 && (level != "debug" || log.Level != "debug") {
			return fmt.Errorf("invalid log level %s (write one of %s)", textenc.Excerpt(level), strings.Join(levels, ", "))
		}
		log.Level = level
	}
	if strings.HasPrefix(log.Path, "syslog:") || strings.HasPrefix(log.Path, "memory:") {
		l.cfg.Notices = append(l.cfg.Notices, fmt.Sprintf("%s: skipped error_log %s: only files and stderr are supported", st.pos(), textenc.Excerpt(log.Path)))
		return nil
	}
	if log.Path != "stderr" {
		log.Path = l.path(log.Path)
	}
	l.cfg.ErrorLogs = append(l.cfg.ErrorLogs, log)
	return nil
}

func (l *loader) listen(st *statement, args []string) error {
	const maxSocketPath = 107 // sun_path, less its zero byte
	var ln Listen
	if path, ok := strings.CutPrefix(args[0], "unix:"); ok && path != "" {
		if ln = (Listen{"unix", l.path(path)}); len(ln.Address) > maxSocketPath {
			return fmt.Errorf("the socket path %q is longer than %d bytes", ln.Address, maxSocketPath)
		}
	} else if ln, ok = parseTCP(args[0]); !ok {
		return fmt.Errorf("invalid address %s (write 127.0.0.1:8080, [::1]:8080, a port from 1 to 65535, or unix:PATH)", textenc.Excerpt(args[0]))
	}
	l.cfg.Listen = append(l.cfg.Listen, ln)
	return l.once(st, "listen "+strconv.Quote(ln.Address))
}

// parseTCP fills in nginx's defaults: every IPv4 address, and port 80.
func parseTCP(addr string) (Listen, bool) {
	switch {
	case strings.Trim(addr, digits) == "":
		addr = "*:" + addr
	case !strings.Contains(addr, ":") || strings.HasSuffix(addr, "]"):
		addr += ":80"
	}
	host, portText, err := net.SplitHostPort(addr)
	port, portErr := strconv.ParseUint(portText, 10, 16)
	if err != nil || portErr != nil || port == 0 {
		return Listen{}, false
	}
	if host == "*" || host == "" {
		host = "0.0.0.0"
	}
	network := "tcp"
	ip, err := netip.ParseAddr(host)
	switch {
	case err != nil:
		const nameBytes = "abcdefghijklmnopqrstuvwxyz-_." + digits
		if host = strings.ToLower(host); strings.Trim(host, nameBytes) != "" || strings.Trim(host, digits+".") == "" {
			return Listen{}, false
		}
	case ip == netip.IPv4Unspecified():
		network = "tcp4"
	case ip == netip.IPv6Unspecified():
		network, host = "tcp6", "::"
	default:
		host = ip.String()
	}
	return Listen{network, net.JoinHostPort(host, strconv.FormatUint(port, 10))}, true
}
