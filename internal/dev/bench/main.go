//go:build linux

// Bench measures shdict beside nginx, otter, fastcache and Redis, prints the results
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
	"log"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"
)

const (
	root        = "../../.." // the program runs in its own folder
	defaultPage = root + "/docs/performance.md"
)

// A section fills the block of its name in the page, unless it is unpublished.
// A file that is built only for the working tree adds its own in init.
type section struct {
	name, title string
	run         func(*bench)
}

var sections = []section{
	{"everyday", "Everyday work, as times nginx's rate", everydaySection},
	{"ratio", "Hits that change no length, as times nginx's rate", ratioSection},
	{"lua", "The Lua module beside the native dict", luaSection},
	{"mixes", "Mixes beside otter, fastcache and Redis", mixesSection},
	{"http", "HTTP on loopback", httpSection},
	{"fit", "Entries in 10m", fitSection},
	{"churn", "Live data over a long churn", churnSection},
	{"hits", "Hit ratios beside otter", hitsSection},
	{"large", "Ten million keys", largeSection},
	{"stall", "Waits during long calls", stallSection},
	{"busy", "Waits beside a busy process", busySection},
	{"crowd", "More processes than cores", crowdSection},
	{"resize", "The pause of a resize", resizeSection},
	{"takeover", "Takeover from a killed holder", takeoverSection},
	{"wake", "Wake-up from process to process", wakeSection},
	{"costs", "Costs that must not grow with waiters, keys or handles", costsSection},
	{"revision", "The working tree beside a git revision", revisionSection},
}

// unpublished names the sections that are for developers only, or fill a page of their own.
var unpublished = []string{"costs", "revision"}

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
	latencies := coreLatencies()
	fmt.Println(hardware(latencies))
	var failed []string
	for _, s := range sections {
		// The comparison with a revision takes minutes, and has to be asked for.
		if !o.run.MatchString(s.name) || s.name == "revision" && !o.given["run"] && !o.given["rev"] && !o.quick {
			continue
		}
		fmt.Printf("\n## %s (-run %s)\n\n", s.title, s.name)
		b, start := &bench{options: o, undo: &undo}, time.Now()
		err := b.perform(s.run)
		fmt.Print(b.out.String())
		// A virtual machine's cores move, so the latency is taken again and again.
		latest := coreLatencies()
		latencies = append(latencies, latest...)
		if err == nil && o.write && !slices.Contains(unpublished, s.name) {
			err = publish(o.page, map[string]string{"hardware": hardware(latencies), s.name: b.manual.String()}, b.chart)
		}
		if err != nil {
			log.Printf("FAILED: %v", err)
			failed = append(failed, s.name)
		}
		log.Printf("(%.0f s; core to core: %s)", time.Since(start).Seconds(), between(latest, duration))
	}
	if failed != nil {
		return fmt.Errorf("failed: %s", strings.Join(failed, ", "))
	}
	return nil
}
