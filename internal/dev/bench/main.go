//go:build linux

// Bench measures shdict beside nginx, Redis and fastcache, prints the results
// as Markdown, and with -write puts them into docs/performance.md.
//
// The parent measures little itself. It sends jobs to agents: copies of this
// program (child.go) and nginx's workers (agent.lua), which answer alike.
// A missed target is printed and is no error; a wrong result is one.
package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"os/signal"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

const (
	root        = "../../.." // the program runs in its own folder
	defaultPage = root + "/docs/performance.md"
)

// A section fills the block of its name in the page.
type section struct {
	name, title string
	run         func(*bench)
}

var sections = []section{
	{"ratio", "Speed beside nginx", ratioSection},
	{"lua", "The Lua module beside the native dict", luaSection},
	{"mixes", "Mixes beside Redis and fastcache", mixesSection},
	{"fit", "Entries in 10m", fitSection},
	{"churn", "Live data over a long churn", churnSection},
	{"hits", "Hit ratio of the lazy LRU", hitsSection},
	{"large", "Ten million keys", largeSection},
	{"stall", "Waits during long calls", stallSection},
	{"busy", "Waits beside a busy process", busySection},
	{"crowd", "More processes than cores", crowdSection},
	{"resize", "The pause of a resize", resizeSection},
	{"takeover", "Takeover from a killed holder", takeoverSection},
	{"wake", "Wake-up from process to process", wakeSection},
}

// options is the command line.
type options struct {
	run               *regexp.Regexp
	quick, write      bool
	ops, zones        []string
	keys, procs       []int
	rounds            int
	span              time.Duration
	profile, page     string
	lib               string
	fitForPublication bool
}

func main() {
	log.SetFlags(0)
	if os.Getenv(childEnv) != "" {
		serve(os.Stdin, os.Stdout)
		return
	}
	o, err := parse(os.Args[1:])
	if errors.Is(err, flag.ErrHelp) {
		return
	}
	if err == nil {
		err = run(o)
	}
	if err != nil {
		log.Fatal("bench: ", err)
	}
}

func parse(args []string) (options, error) {
	o := options{
		run: regexp.MustCompile(""), fitForPublication: true,
		ops: allOps, zones: []string{plain.id, scaled.id}, keys: []int{1, 1e3, 1e5, 1e6}, procs: []int{1, 2},
	}
	var names []string
	for _, s := range sections {
		names = append(names, s.name)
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
	f.StringVar(&o.profile, "cpuprofile", "", "write a profile of the first child's timed loops to `file`")
	f.IntVar(&o.rounds, "rounds", 5, "how many runs a figure is the median of (long runs: at most 3)")
	f.DurationVar(&o.span, "time", 200*time.Millisecond, "the length of one run")
	f.Func("ops", "ratio, lua: a `list` of "+strings.Join(allOps, ","), listFlag(&o.ops, oneOf(allOps...)))
	f.Func("zones", "ratio, lua: a `list` of "+strings.Join(o.zones, ","), listFlag(&o.zones, oneOf(o.zones...)))
	f.Func("keys", "ratio, lua: a `list` of key counts", listFlag(&o.keys, upTo(4e6)))
	f.Func("procs", "ratio, lua: a `list` of process counts", listFlag(&o.procs, upTo(256)))
	if err := f.Parse(args); err != nil {
		if errors.Is(err, flag.ErrHelp) {
			f.SetOutput(os.Stdout)
			f.PrintDefaults()
		}
		return o, err
	}
	given := map[string]bool{}
	f.Visit(func(g *flag.Flag) {
		given[g.Name] = true
		o.fitForPublication = o.fitForPublication && slices.Contains([]string{"run", "write", "page", "lib"}, g.Name)
	})
	if o.quick {
		if !given["rounds"] {
			o.rounds = 1
		}
		if !given["time"] {
			o.span = 20 * time.Millisecond
		}
		if !given["keys"] {
			o.keys = o.keys[:3]
		}
	}
	switch {
	case f.NArg() > 0:
		return o, fmt.Errorf("unexpected argument %q (sections are chosen with -run)", f.Arg(0))
	case o.rounds < 1 || o.span <= 0:
		return o, errors.New("-rounds and -time must be positive")
	case o.write && o.page == defaultPage && !o.fitForPublication:
		return o, errors.New("the manual takes only runs with the standard settings; name another file with -page")
	}
	return o, nil
}

func listFlag[T comparable](list *[]T, parse func(string) (T, error)) func(string) error {
	return func(s string) error {
		*list = nil
		for word := range strings.SplitSeq(s, ",") {
			v, err := parse(word)
			if err != nil {
				return err
			}
			if !slices.Contains(*list, v) {
				*list = append(*list, v)
			}
		}
		return nil
	}
}

func oneOf(words ...string) func(string) (string, error) {
	return func(s string) (string, error) {
		if !slices.Contains(words, s) {
			return "", fmt.Errorf("%q is none of %s", s, strings.Join(words, ", "))
		}
		return s, nil
	}
}

func upTo(limit int) func(string) (int, error) {
	return func(s string) (int, error) {
		n, err := strconv.Atoi(s)
		if err != nil || n < 1 || n > limit {
			return 0, fmt.Errorf("%q is not a number from 1 to %d", s, limit)
		}
		return n, nil
	}
}

// run goes on after a section has failed: the others are still worth having.
func run(o options) error {
	var undo cleanups
	interrupted := make(chan os.Signal, 1)
	signal.Notify(interrupted, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	go func() {
		for sig := range interrupted {
			// SIGPIPE also comes from writing to an agent that died.
			if _, err := os.Stdout.WriteString("\n"); sig != syscall.SIGPIPE || err != nil {
				undo.abort()
			}
		}
	}()

	if o.write {
		if err := checkPage(o.page); err != nil {
			return err
		}
	}
	machine := hardware()
	fmt.Println(machine)
	var failed []string
	for _, s := range sections {
		if !o.run.MatchString(s.name) {
			continue
		}
		fmt.Printf("\n## %s (-run %s)\n\n", s.title, s.name)
		b, start := &bench{options: o, undo: &undo}, time.Now()
		err := b.perform(s.run)
		fmt.Print(b.out.String())
		if err == nil && o.write {
			err = publish(o.page, map[string]string{"hardware": machine, s.name: b.out.String()}, b.chart)
		}
		if err != nil {
			log.Printf("FAILED: %v", err)
			failed = append(failed, s.name)
		}
		log.Printf("(%.0f s)", time.Since(start).Seconds())
	}
	if failed != nil {
		return fmt.Errorf("failed: %s", strings.Join(failed, ", "))
	}
	return nil
}
