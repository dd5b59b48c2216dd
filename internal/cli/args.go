package cli

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
)

// Arguments that the flag parser would misread are marked before it sees them.
// No real argument holds a zero byte.
const (
	// negative comes before a negative number, which would be taken for a flag.
	negative = "\x00-"
	// afterSwitch comes before NAME=WORD, where a word such as "false" follows the
	// flag --NAME, which takes no value.
	afterSwitch = "\x00?"
)

var switchWords = map[string]bool{"true": true, "yes": true, "on": true, "1": true, "false": false, "no": false, "off": false, "0": false}

func markArgs(root *cobra.Command, args []string) []string {
	args = append([]string{}, args...) // never nil, for which cobra reads os.Args
	cmd, _, _ := root.Find(args)       // the root takes any arguments, so this finds at least that
	for i := 0; i < len(args) && args[i] != "--"; i++ {
		arg := args[i]
		name, long := strings.CutPrefix(arg, "--")
		switch flag := cmd.Flag(name); {
		case !long || flag == nil || i+1 == len(args):
			if i > 0 && len(arg) > 1 && arg[0] == '-' && (strings.Contains("0123456789.", arg[1:2]) || strings.HasPrefix(strings.ToLower(arg), "-inf")) {
				args[i] = negative + arg
			}
		case flag.NoOptDefVal == "":
			i++ // the flag's value
		default:
			if _, ok := switchWords[strings.ToLower(args[i+1])]; ok {
				i++
				args[i] = afterSwitch + name + "=" + args[i]
			}
		}
	}
	return args
}

// arity is how many arguments a command takes.
type arity struct {
	required, named int
	repeats         bool // the last may be given any number of times
}

// unmarkArgs takes the word after a switch for the switch's value or for an
// argument, if the number of arguments leaves no choice. Otherwise it refuses.
func unmarkArgs(cmd *cobra.Command, marked []string, n arity) (args []string, err error) {
	others := len(slices.DeleteFunc(slices.Clone(marked), func(arg string) bool { return strings.HasPrefix(arg, afterSwitch) }))
	for _, arg := range marked {
		setting, ok := strings.CutPrefix(arg, afterSwitch)
		if !ok {
			args = append(args, strings.TrimPrefix(arg, negative))
			continue
		}
		name, word, _ := strings.Cut(setting, "=")
		value := strconv.FormatBool(switchWords[strings.ToLower(word)])
		switch {
		case others < n.required, others < n.named && len(word) == 1: // 0 and 1 are common values
			args, others = append(args, word), others+1
		case others >= n.named && !n.repeats:
			if err := cmd.Flags().Set(name, value); err != nil {
				return nil, err
			}
		default:
			return nil, fmt.Errorf("%q after --%s is ambiguous (write --%[2]s=%s to set the flag, or put %[1]q before the flag if it is an argument)", word, name, value)
		}
	}
	return args, nil
}

// A count is a flag's whole number. Unlike the parser's own kinds, and like a
// config, it does not take 010 for octal.
type count int

func (c *count) Set(s string) error {
	base := 0
	if strings.Trim(s, "+0123456789") == "" {
		base = 10
	}
	n, err := strconv.ParseInt(s, base, 0)
	if err == nil && n < 0 {
		err = &strconv.NumError{Func: "ParseInt", Num: s, Err: strconv.ErrRange}
	}
	*c = count(n)
	return err
}

func (c *count) String() string { return strconv.Itoa(int(*c)) }

func (*count) Type() string { return "number" }
