// Package childtest runs a test binary as its own child, and talks to it by lines.
package childtest

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"
)

const envChild = "SHDICT_TEST_CHILD"

// Main is a package's TestMain. In a child, it calls start, and then prints what the
// function that this returned answers to the words of each line of standard input.
func Main(m *testing.M, start func() (answer func(words []string) string)) {
	if os.Getenv(envChild) == "" {
		os.Exit(m.Run())
	}
	answer, lines := start(), make(chan string, 16)
	go func() {
		for in := bufio.NewScanner(os.Stdin); in.Scan(); {
			lines <- in.Text()
		}
		os.Exit(3) // the test has died
	}()
	for line := range lines {
		fmt.Println(answer(strings.Fields(line)))
	}
}

// Must ends a child that meets an error.
func Must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// A Child is killed when its test ends.
type Child struct {
	t     testing.TB
	cmd   *exec.Cmd
	in    io.Writer
	out   *os.File
	lines *bufio.Scanner
}

// Start starts a child whose zones are in dir.
func Start(t testing.TB, dir string) *Child {
	t.Helper()
	cmd := exec.Command(Must(os.Executable()))
	cmd.Env = append(os.Environ(), envChild+"=1", "SHDICT_DIR="+dir)
	in := Must(cmd.StdinPipe())
	out, w, err := os.Pipe()
	if err == nil {
		defer w.Close()
		cmd.Stdout, cmd.Stderr = w, os.Stderr
		err = cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	c := &Child{t, cmd, in, out, bufio.NewScanner(out)}
	t.Cleanup(c.Kill)
	return c
}

// Send sends a line, and does not wait for the answer.
func (c *Child) Send(line string) {
	c.t.Helper()
	if _, err := fmt.Fprintln(c.in, line); err != nil {
		c.t.Fatal(err)
	}
}

// Line returns the child's next line. Its limit only ends a hang.
func (c *Child) Line() string {
	c.t.Helper()
	if err := c.out.SetReadDeadline(time.Now().Add(time.Minute)); err != nil || !c.lines.Scan() {
		c.t.Fatalf("no line from the child: %v, %v", err, c.lines.Err())
	}
	return c.lines.Text()
}

// Ask sends a line, and fails unless the child's next is want.
func (c *Child) Ask(line, want string) {
	c.t.Helper()
	c.Send(line)
	if got := c.Line(); got != want {
		c.t.Fatalf("%s: the child says %q, want %q", line, got, want)
	}
}

// Signal sends the child a signal.
func (c *Child) Signal(sig syscall.Signal) {
	c.t.Helper()
	if err := c.cmd.Process.Signal(sig); err != nil {
		c.t.Fatal(err)
	}
}

// Kill sends SIGKILL, and waits until the child is gone.
func (c *Child) Kill() {
	if c.cmd.Process.Kill() == nil {
		_ = c.cmd.Wait() // it reports the signal
	}
	c.out.Close()
}
