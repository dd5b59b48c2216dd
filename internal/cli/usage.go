package cli

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/shdict/shdict/internal/textenc"
)

// command takes the number of arguments, and where zone names are completed,
// from the usage line, such as "lpush ZONE KEY [VALUE...]".
func (a *app) command(use, short, example string, run func(cmd *cobra.Command, args []string) error) *cobra.Command {
	params := strings.Fields(use)[1:]
	required := len(params) - strings.Count(use, "[")
	repeats := strings.Contains(use, "...")
	return &cobra.Command{
		Use: use, Short: short,
		Example: "  " + strings.ReplaceAll(example, "\n", "\n  "),
		RunE: func(cmd *cobra.Command, args []string) error {
			args, err := unmarkArgs(cmd, args, arity{required, len(params), repeats})
			switch {
			case err != nil:
				return err
			case len(args) == 0 && required > 0 && strings.HasPrefix(params[0], "ZONE"):
				return fmt.Errorf("ZONE is missing (usage: shdict %s; %s)", use, a.zoneHint())
			case len(args) < required:
				return fmt.Errorf("%s is missing (usage: shdict %s)", strings.Trim(params[len(args)], "."), use)
			case len(args) > len(params) && !repeats:
				return unexpected(cmd, args[len(params)])
			}
			return run(cmd, args)
		},
		ValidArgsFunction: func(_ *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
			var param string
			if len(args) < len(params) || repeats {
				param = strings.Trim(params[min(len(args), len(params)-1)], "[.]")
			}
			switch param {
			case "FILE":
				return nil, cobra.ShellCompDirectiveDefault
			case "ZONE":
				names := slices.DeleteFunc(a.zoneNames(), func(name string) bool {
					return !strings.HasPrefix(name, typed) || slices.Contains(args, name) || textenc.Printable(name) != name
				})
				return names, cobra.ShellCompDirectiveNoFileComp
			}
			return nil, cobra.ShellCompDirectiveNoFileComp
		},
	}
}

func unexpected(cmd *cobra.Command, arg string) error {
	if name, _, _ := strings.Cut(arg, "="); cmd.Flag(name) != nil { // as a config has it
		return fmt.Errorf("unexpected argument %q (did you mean --%[1]s?)", arg)
	}
	example, _, _ := strings.Cut(strings.TrimSpace(cmd.Example), "\n")
	return fmt.Errorf("unexpected argument %s (usage: shdict %s, as in: %s)", textenc.Excerpt(arg), cmd.Use, example)
}

// synonyms has what OpenResty, Redis and the shell call the commands. They go
// before spelling, by which "ls" is close to "rm".
var synonyms = map[string]string{
	"ls": "zones or keys", "list": "zones or keys", "get_keys": "keys", "scan": "keys",
	"delete": "del, for keys, or rm, for zones", "remove": "del, for keys, or rm, for zones", "drop": "rm",
	"put": "set", "safe_set": "set --safe", "safe_add": "add --safe", "get_stale": "get --stale", "getdel": "get --delete", "flock": "lock", "decr": "incr ZONE KEY -1",
	"push": "lpush or rpush", "pop": "lpop or rpop", "blpop": "lpop --wait", "brpop": "rpop --wait",
	"flush_all": "flush", "flushall": "flush", "clear": "flush", "flush_expired": "flush --expired",
	"info": "stats", "status": "stats", "capacity": "stats", "free_space": "stats",
	"bigkeys": "du", "memory": "du", "hotkeys": "hot", "client": "who", "clients": "who", "ps": "who",
	"export": "dump", "save": "dump", "import": "load", "restore": "load", "version": "--version",
}

func unknownCommand(root *cobra.Command, name string) error {
	near := synonyms[strings.ToLower(name)]
	// Two edits turn any word of two letters into "rm".
	for edits := 1; near == "" && edits <= min(2, len(name)-1); edits++ {
		root.SuggestionsMinimumDistance = edits
		near = strings.Join(root.SuggestionsFor(name), " or ")
	}
	if near == "" {
		return fmt.Errorf("unknown command %q (see shdict --help)", name)
	}
	return fmt.Errorf("unknown command %q (did you mean %s?)", name, near)
}

func explainFlag(cmd *cobra.Command, err error) error {
	text, help := err.Error(), "see "+cmd.CommandPath()+" --help"
	if numErr, ok := errors.AsType[*strconv.NumError](err); ok {
		text = strings.TrimSuffix(text, ": "+numErr.Error())
	} else if strings.HasPrefix(text, "unknown") && strings.Contains(cmd.Use, "KEY") {
		help += `; a key or value that starts with "-" goes after "--"`
	}
	return fmt.Errorf("%s (%s)", text, help)
}

// addBuiltins adds cobra's own commands, which unaided answer a wrong argument
// with their help and status 0. They keep the output that root has now.
func addBuiltins(root *cobra.Command) {
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	for _, cmd := range root.Commands() {
		switch cmd.Name() {
		case "help":
			cmd.Args = func(_ *cobra.Command, args []string) error {
				if topic, _, _ := root.Find(args); len(args) > 0 && topic == root {
					return unknownCommand(root, args[0])
				}
				return nil
			}
		case "completion":
			cmd.Args = cobra.ArbitraryArgs
			cmd.Example = "  source <(shdict completion bash)"
			cmd.RunE = func(cmd *cobra.Command, args []string) error {
				if len(args) > 0 {
					return fmt.Errorf("no completion for %q (there are bash, zsh, fish and powershell)", args[0])
				}
				return cmd.Help()
			}
		}
	}
}
