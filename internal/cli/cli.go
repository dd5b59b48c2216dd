// Package cli is the shdict command. Results go to standard output, and all
// else to standard error.
package cli

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/user"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/jobctl"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/internal/textenc"
	"github.com/shdict/shdict/internal/units"
	"github.com/shdict/shdict/shm"
)

var errCheckFailed = errors.New("check failed")

// An app is one run of the command.
type app struct {
	stdin          io.Reader
	stdout, stderr io.Writer
	out            *bufio.Writer // over stdout; it keeps its first error for the Flush that ends the run
	toTerminal     bool          // stdout is one
	warning        sync.Mutex    // announceWait warns from another goroutine

	dir, owner, timeout string
	json                bool
}

// Run runs the command and returns its exit status, as docs/cli.md lists them.
func Run(args []string, stdin io.Reader, stdout, stderr io.Writer, version string) int {
	a := &app{stdin: stdin, stdout: stdout, stderr: stderr, out: bufio.NewWriter(stdout), toTerminal: terminal(stdout) != nil}
	root := a.root(version)
	root.SetOut(a.out)
	root.SetErr(stderr)
	addBuiltins(root)
	root.SetArgs(markArgs(root, args))
	err := root.Execute()
	if err = cmp.Or(err, a.out.Flush()); err == nil {
		return 0
	}
	if status, ok := errors.AsType[exitStatus](err); ok {
		return int(status)
	}
	a.warn("%v", explainBusy(err))
	if by, ok := errors.AsType[interruption](err); ok {
		return signalled + int(by.signal)
	}
	if errors.Is(err, dict.ErrNotFound) || errors.Is(err, errCheckFailed) || errors.Is(err, errLockHeld) {
		return 1
	}
	return 2
}

func (a *app) warn(format string, args ...any) {
	a.warning.Lock()
	defer a.warning.Unlock()
	fmt.Fprintln(a.stderr, "shdict:", textenc.Printable(fmt.Sprintf(format, args...)))
}

func (a *app) root(version string) *cobra.Command {
	if info, ok := debug.ReadBuildInfo(); ok && version == "" {
		version = info.Main.Version
	}
	root := &cobra.Command{
		Use: "shdict",
		Long: "shdict creates, reads, writes and inspects shared-memory zones.\n\n" +
			"Exit status: 0 done, 1 key not found, lock held or check failed, 2 all else.",
		Example:       "  shdict create dogs 10m\n  shdict set dogs Jim 8\n  shdict get dogs Jim",
		Version:       cmp.Or(version, "(devel)"),
		SilenceErrors: true,
		SilenceUsage:  true,
		// Cobra's own message for an unknown command takes several lines.
		Args: cobra.ArbitraryArgs,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return cmd.Help()
			}
			return unknownCommand(cmd, args[0])
		},
	}
	root.SetFlagErrorFunc(explainFlag)
	root.PersistentFlags().StringVar(&a.dir, "dir", "", "`folder` of the zones (default $SHDICT_DIR, else /dev/shm)")
	root.PersistentFlags().StringVar(&a.owner, "owner", "", "also trust zones owned by this `user` (name or uid)")
	root.PersistentFlags().StringVar(&a.timeout, "timeout", "", "give up on a zone that is busy for this `time`")
	cobra.CheckErr(root.MarkPersistentFlagDirname("dir"))

	group := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title + ":"})
		for _, cmd := range commands {
			cmd.GroupID = title
			root.AddCommand(cmd)
		}
	}
	group("Zones", a.zones(), a.create(), a.resize(), a.rm(), a.flush(), a.dump(), a.load())
	group("Keys", slices.Concat(a.setters(), []*cobra.Command{a.get(), a.del(), a.incr(), a.ttl(), a.expire(), a.touch(), a.keys()})...)
	group("Lists", a.lists()...)
	group("Locks", a.lock())
	group("Inspection", a.stats(), a.top(), a.du(), a.hot(), a.who(), a.check())
	return root
}

// A call is one command on an attached zone.
type call struct {
	*shm.Zone
	cmd  *cobra.Command
	args []string // after the zone's name
}

// zoneCommand is a command whose first argument is a zone to attach. Its errors
// gain the zone's name, and the key where the second argument is one.
func (a *app) zoneCommand(use, short, example string, run func(c call) error) *cobra.Command {
	keyed := slices.Contains(strings.Fields(use), "KEY")
	return a.command(use, short, example, func(cmd *cobra.Command, args []string) error {
		defer a.announceWait(args[0])()
		z, err := a.attach(args[0])
		if err != nil {
			return err
		}
		defer z.Close()
		switch err := run(call{z, cmd, args[1:]}); {
		case err == nil:
			return nil
		case keyed:
			return fmt.Errorf("%s %s %s: %w", cmd.Name(), args[0], textenc.Excerpt(args[1]), err)
		default:
			return fmt.Errorf("%s %s: %w", cmd.Name(), args[0], err)
		}
	})
}

func (a *app) withJSON(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().BoolVar(&a.json, "json", false, "print JSON")
	return cmd
}

// options are those of every call on a zone.
func (a *app) options() ([]shm.Option, error) {
	opts := []shm.Option{shm.Dir(segment.Dir(a.dir))}
	if a.timeout != "" {
		d, err := units.ParseTime(a.timeout)
		if err != nil {
			return nil, fmt.Errorf("--timeout: %w", err)
		}
		opts = append(opts, shm.Timeout(d))
	}
	uid, err := a.ownerID()
	if uid >= 0 {
		opts = append(opts, shm.Owner(uid))
	}
	return opts, err
}

// ownerID returns the user that --owner names, or -1.
func (a *app) ownerID() (int, error) {
	if a.owner == "" {
		return -1, nil
	}
	id := a.owner
	if u, err := user.Lookup(a.owner); err == nil {
		id = u.Uid
	}
	uid, err := strconv.ParseUint(id, 10, 32)
	if err != nil {
		return -1, fmt.Errorf("--owner: no user is named %q", a.owner)
	}
	return int(uid), nil
}

func (a *app) attach(name string) (*shm.Zone, error) {
	opts, err := a.options()
	if err != nil {
		return nil, err
	}
	defer jobctl.Postpone()()
	z, err := shm.Attach(name, opts...)
	return z, a.explain(name, err)
}

func (a *app) list() ([]shm.Info, error) {
	opts, err := a.options()
	if err != nil {
		return nil, err
	}
	return shm.List(opts...)
}

// zoneNames serves hints, for which a folder that cannot be read has no zones.
func (a *app) zoneNames() []string {
	infos, _ := a.list()
	names := make([]string, len(infos))
	for i, info := range infos {
		names[i] = info.Name
	}
	return names
}

// explain says what to do about a zone that is missing, or another user's.
func (a *app) explain(name string, err error) error {
	dir := segment.Dir(a.dir)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		if _, err := os.Stat(dir); err != nil {
			return fmt.Errorf("no zone %q: the folder %s does not exist (see --dir and $SHDICT_DIR)", name, dir)
		}
		return fmt.Errorf("no zone %q in %s (%s)", name, dir, a.zoneHint())
	case errors.Is(err, fs.ErrPermission):
		info, statErr := os.Lstat(segment.Path(dir, name))
		if statErr != nil || !info.Mode().IsRegular() {
			break
		}
		owner := userName(segment.UID(info))
		if errors.Is(err, syscall.EACCES) {
			return fmt.Errorf("zone %q: permission denied: it belongs to %s with mode %04o, and any use needs write permission", name, owner, info.Mode().Perm())
		} else if !errors.Is(err, syscall.EPERM) { // the kernel had no objection
			return fmt.Errorf("zone %q belongs to another user (to trust it, add --owner %s)", name, owner)
		}
	}
	return err
}

func (a *app) zoneHint() string {
	const shown = 20
	names := a.zoneNames()
	switch {
	case len(names) == 0:
		return "there are no zones; make one with: shdict create NAME 10m"
	case len(names) > shown:
		names = append(names[:shown], fmt.Sprintf("and %d more", len(names)-shown))
	}
	return "there are: " + strings.Join(names, ", ")
}
