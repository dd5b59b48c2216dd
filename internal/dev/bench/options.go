//go:build linux

package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// options is the command line.
type options struct {
	run           *regexp.Regexp
	quick, write  bool
	ops, from     []string
	zones         []setting
	keys, procs   []int
	rounds        int
	span          time.Duration
	profile, page string
	lib, rev      string
	trace         string
	entries       []int
	given         map[string]bool // the names of the flags that were given
}

func parse(args []string) (options, error) {
	o := options{
		run: regexp.MustCompile(""), ops: slices.Clone(quickOps), from: []string{fromGo, fromLua},
		zones: tabled, keys: []int{1, 1e3, 1e5, 1e6}, procs: []int{1, 2}, given: map[string]bool{},
	}
	var names, zones []string
	for _, s := range sections {
		names = append(names, s.name)
	}
	for _, s := range settings {
		zones = append(zones, s.id)
	}
	for _, c := range slices.Concat(everyday, mixes) {
		o.ops = append(o.ops, c.id)
	}
	for _, c := range costs {
		o.ops = append(o.ops, c.id)
	}
	f := flag.NewFlagSet("bench", flag.ContinueOnError)
	f.SetOutput(io.Discard) // main prints the error
	f.Func("run", "the sections that match this `regexp`, of: "+strings.Join(names, " "), func(s string) (err error) {
		if o.run, err = regexp.Compile(s); err == nil && !slices.ContainsFunc(names, o.run.MatchString) {
			return errors.New("it matches no section")
		}
		return err
	})
	f.BoolVar(&o.quick, "quick", false, "a smoke run: one short round, on a tenth of the data")
	f.BoolVar(&o.write, "write", false, "put the sections that ran into the page")
	f.StringVar(&o.page, "page", defaultPage, "the `file` for -write; the chart goes beside it")
	f.StringVar(&o.lib, "lib", "", "the `folder` of shdict.lua (default: run make lib)")
	f.StringVar(&o.rev, "rev", release, "revision, costs, takeover: the git `revision` to compare the working tree with")
	f.StringVar(&o.trace, "trace", "", "run only hits, on this `file` of one key a line")
	f.StringVar(&o.profile, "cpuprofile", "", "write a profile of the working tree's timed Go loops to `file`")
	f.IntVar(&o.rounds, "rounds", 5, "how many runs a figure is the median of (long runs: at most 3)")
	f.DurationVar(&o.span, "time", 150*time.Millisecond, "the length of one run")
	f.Func("ops", "everyday, ratio, lua, revision, mixes, costs: the cells to run, a `list` of "+strings.Join(o.ops, ","), listFlag(&o.ops, oneOf(o.ops, o.ops)))
	f.Func("from", "everyday, revision: a `list` of "+strings.Join(o.from, ","), listFlag(&o.from, oneOf(o.from, o.from)))
	f.Func("zones", "the settings to run: a `list` of "+strings.Join(zones, ","), listFlag(&o.zones, oneOf(zones, settings)))
	f.Func("keys", "ratio, lua, revision: a `list` of key counts for "+strings.Join(quickOps, ","), listFlag(&o.keys, within(1, 4e6)))
	f.Func("procs", "everyday, ratio, lua, revision: a `list` of process counts", listFlag(&o.procs, within(1, 256)))
	f.Func("entries", "hits: a `list` of cache sizes (for -trace: 1%, 5% and 20% of its keys)", listFlag(&o.entries, within(fewestEntries, 1e7)))
	if err := f.Parse(args); err != nil {
		if errors.Is(err, flag.ErrHelp) {
			f.SetOutput(os.Stdout)
			f.PrintDefaults()
		}
		return o, err
	}
	standard := true
	f.Visit(func(g *flag.Flag) {
		o.given[g.Name] = true
		standard = standard && slices.Contains([]string{"run", "write", "page", "lib"}, g.Name)
	})
	if o.trace != "" {
		o.run = regexp.MustCompile("^hits$")
	}
	if o.quick {
		if !o.given["rounds"] {
			o.rounds = 1
		}
		if !o.given["time"] {
			o.span = 20 * time.Millisecond
		}
		if !o.given["keys"] {
			o.keys = []int{1, 1e4}
		}
	}
	switch {
	case f.NArg() > 0:
		return o, fmt.Errorf("unexpected argument %q (sections are chosen with -run)", f.Arg(0))
	case o.rounds < 1 || o.span <= 0:
		return o, errors.New("-rounds and -time must be positive")
	case o.write && o.page == defaultPage && !standard:
		return o, errors.New("the manual takes only runs with the standard settings; name another file with -page")
	}
	return o, nil
}

func listFlag[T any](list *[]T, parse func(string) (T, error)) func(string) error {
	return func(s string) error {
		*list = nil
		words := strings.Split(s, ",")
		for i, word := range words {
			v, err := parse(word)
			if err != nil {
				return err
			}
			if !slices.Contains(words[:i], word) {
				*list = append(*list, v)
			}
		}
		return nil
	}
}

// oneOf accepts words[i], which stands for values[i].
func oneOf[T any](words []string, values []T) func(string) (T, error) {
	return func(s string) (v T, err error) {
		if i := slices.Index(words, s); i >= 0 {
			return values[i], nil
		}
		return v, fmt.Errorf("%q is none of %s", s, strings.Join(words, ", "))
	}
}

func within(least, most int) func(string) (int, error) {
	return func(s string) (int, error) {
		n, err := strconv.Atoi(s)
		if err != nil || n < least || n > most {
			return 0, fmt.Errorf("%q is not a number from %d to %d", s, least, most)
		}
		return n, nil
	}
}
