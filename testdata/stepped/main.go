//go:build linux

// Stepped makes the calls that its arguments name on the zone "dogs", for a test
// that traces it. It sends itself SIGUSR1 before the first and after each.
package main

import (
	"log"
	"os"
	"runtime"
	"strings"
	"syscall"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/shm"
)

func init() { runtime.LockOSThread() } // only the main thread is traced

func main() {
	z, err := shm.Attach("dogs")
	buf := make([]byte, 70)
	same, longer := dict.String(strings.Repeat("x", 70)), dict.String(strings.Repeat("y", 200))
	// Stepping is so slow that the scheduler would come by, and be stepped too.
	region.Pin()
	for _, call := range append([]string{"none"}, os.Args[1:]...) {
		switch call {
		case "get":
			_, err = z.GetInto("b", buf)
		case "overwrite":
			_, err = z.Set("c", same, dict.Flags(1), dict.TTL(time.Hour))
		case "incr":
			_, _, err = z.Incr("n", 0.7)
		case "insert":
			_, err = z.Set("e", same)
		case "grow":
			_, err = z.Set("a", longer)
		case "push":
			_, err = z.RPush("list", same)
		case "pop":
			_, err = z.LPop("list")
		case "delete":
			err = z.Delete("d")
		case "flush":
			err = z.FlushAll()
		}
		if err != nil {
			log.Fatal(err)
		}
		if err := syscall.Tgkill(os.Getpid(), os.Getpid(), syscall.SIGUSR1); err != nil {
			log.Fatal(err)
		}
	}
}
