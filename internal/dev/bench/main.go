//go:build linux

// Bench measures shdict beside nginx, otter, fastcache and Redis, prints the results
// as Markdown, and with -write puts them into the manual.
//
// What compares Go with Go is a testing.B of this package, which gobench.go runs. The
// other sections send jobs to agents: copies of this program (child.go) and nginx's
// workers (agent.lua). A slow result is no error; a wrong one is.
package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"maps"
	"os"
	"os/signal"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

const root = "../../.." // the program runs in its own folder

// sections holds each section by its name, which is also that of its block in the
// manual. A file adds its own in init.
var sections = map[string]func(*bench){}

// options is the command line.
type options struct {
	pattern             [3]string // for the section, the row and the column
	quick, write        bool
	zones               []setting
	procs               []int
	rounds              int
	span                time.Duration
	profile, raw, trace string
}

func parse(args []string) (options, error) {
	o := options{zones: []setting{plain, recommended}, procs: []int{1, 2}}
	f := flag.NewFlagSet("bench", flag.ContinueOnError)
	f.SetOutput(io.Discard) // main prints the error
	f.Func("run", "run only what matches `section/row/column`: one to three regexps", func(s string) error {
		copy(o.pattern[:], strings.SplitN(s, "/", 3))
		for _, p := range o.pattern {
			if _, err := regexp.Compile(p); err != nil {
				return err
			}
		}
		return nil
	})
	f.BoolVar(&o.quick, "quick", false, "only check the answers: one short round, on a tenth of the data")
	f.BoolVar(&o.write, "write", false, "put the figures of the sections that ran into the manual")
	f.IntVar(&o.rounds, "rounds", 5, "how many runs a figure is the median of (long runs: at most 3)")
	f.DurationVar(&o.span, "time", 100*time.Millisecond, "the length of one run")
	f.StringVar(&o.raw, "raw", "", "append the time per call of each run to `file`, for benchstat")
	f.StringVar(&o.profile, "cpuprofile", "", "write a profile of the agents' timed Go loops to `file`")
	f.StringVar(&o.trace, "trace", "", "run only the section hits, on this `file` of one key a line")
	f.Func("zones", "the agents' settings: a `list` of default, cache, lazy, s3fifo and scaled", listFlag(&o.zones, settingNamed))
	f.Func("procs", "a `list` of process counts (default 1,2)", listFlag(&o.procs, strconv.Atoi))
	if err := f.Parse(args); err != nil {
		if errors.Is(err, flag.ErrHelp) {
			f.SetOutput(os.Stdout)
			f.PrintDefaults()
		}
		return o, err
	}
	standard := o.pattern[1]+o.pattern[2] == ""
	f.Visit(func(g *flag.Flag) { standard = standard && slices.Contains([]string{"run", "write", "raw"}, g.Name) })
	switch {
	case f.NArg() > 0:
		return o, fmt.Errorf("unexpected argument %q (sections are chosen with -run)", f.Arg(0))
	case o.rounds < 1 || o.span <= 0 || slices.Min(o.procs) < 1:
		return o, errors.New("-rounds, -time and -procs must be positive")
	case o.write && !standard:
		return o, errors.New("the manual takes only whole sections, with the standard settings")
	}
	if o.quick {
		o.rounds, o.span = 1, 10*time.Millisecond
	}
	if o.trace != "" {
		o.pattern[0] = "^hits$"
	}
	return o, nil
}

func listFlag[T any](list *[]T, parse func(string) (T, error)) func(string) error {
	return func(s string) error {
		*list = nil
		for word := range strings.SplitSeq(s, ",") {
			v, err := parse(word)
			if err != nil {
				return err
			}
			*list = append(*list, v)
		}
		return nil
	}
}

// wantsRow and wantsColumn report whether -run has chosen the one of this id.
func (o options) wantsRow(id string) bool    { return must(regexp.MatchString(o.pattern[1], id)) }
func (o options) wantsColumn(id string) bool { return must(regexp.MatchString(o.pattern[2], id)) }

func main() {
	log.SetFlags(0)
	if os.Getenv(childEnv) != "" {
		serve(os.Stdin, os.Stdout)
		return
	}
	o, err := parse(os.Args[1:])
	if err == nil {
		err = try(func() { run(o) })
	}
	if err != nil && !errors.Is(err, flag.ErrHelp) {
		log.Fatal("bench: ", err)
	}
}

// run goes on after a section has failed: the others are still worth having.
func run(o options) {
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

	addGoBenchmarks()
	checkManual(manual)
	all := slices.Sorted(maps.Keys(sections))
	chosen := slices.DeleteFunc(slices.Clone(all), func(name string) bool { return !must(regexp.MatchString(o.pattern[0], name)) })
	expect(len(chosen) > 0, "-run matches none of the sections: %s", strings.Join(all, " "))
	latencies := coreLatencies()
	fmt.Println(hardware(latencies))
	var failed []string
	for _, name := range chosen {
		fmt.Printf("\n## %s\n\n", name)
		b, start := &bench{options: o, section: name, undo: &undo}, time.Now()
		err := b.perform(sections[name])
		// A virtual machine's cores move, so the latency is taken again and again.
		latest := coreLatencies()
		latencies = append(latencies, latest...)
		if err != nil {
			log.Printf("FAILED: %v", err)
			failed = append(failed, name)
		} else if o.write && !publish(manual, name, b.block.String(), hardware(latencies)) {
			log.Print("(the manual has no block for this section)")
		}
		log.Printf("(%.0f s; core to core: %s)", time.Since(start).Seconds(), between(latest, duration))
	}
	expect(failed == nil, "failed: %s", strings.Join(failed, ", "))
}
