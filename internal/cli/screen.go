package cli

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"golang.org/x/term"
)

const (
	clearLine   = "\x1b[K"
	clearBelow  = "\x1b[J"
	home        = "\x1b[H"
	enterScreen = "\x1b[?1049h\x1b[?25l" // the alternate screen, without a cursor
	leaveScreen = "\x1b[?25h\x1b[?1049l"
)

// A screen is a terminal taken over for a live display. close gives it back as
// it was, and signals that would skip close end the display instead.
type screen struct {
	out     *os.File
	done    <-chan struct{}
	resized chan os.Signal
	close   func()
}

// openScreen reads keys from in, unless that is nil.
func openScreen(ctx context.Context, in, out *os.File) (*screen, error) {
	ctx, quit := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT)
	var saved *term.State
	if in != nil {
		var err error
		if saved, err = term.MakeRaw(int(in.Fd())); err != nil {
			quit()
			return nil, err
		}
		go func() {
			defer quit()
			const quitKeys = "qQ\x03\x04" // raw mode turns Ctrl-C and Ctrl-D into keys
			for key := make([]byte, 1); !strings.Contains(quitKeys, string(key)); {
				if _, err := in.Read(key); err != nil {
					return
				}
			}
		}()
	}
	s := &screen{out: out, done: ctx.Done(), resized: make(chan os.Signal, 1)}
	signal.Notify(s.resized, syscall.SIGWINCH)
	s.close = func() {
		fmt.Fprint(out, leaveScreen)
		if saved != nil {
			_ = term.Restore(int(in.Fd()), saved) // fails only if the terminal is gone
		}
		signal.Stop(s.resized)
		quit()
	}
	fmt.Fprint(out, enterScreen)
	return s, nil
}

// show keeps a frame on the screen until next delivers. It reports false if the
// user quits first.
func (s *screen) show(frame func(width int) string, next <-chan time.Time) bool {
	for {
		width, height, err := term.GetSize(int(s.out.Fd()))
		if err != nil || width == 0 || height == 0 {
			width, height = 80, 24
		}
		lines := strings.Split(strings.TrimSuffix(frame(width), "\n"), "\n")
		if hidden := len(lines) - height + 1; hidden > 1 {
			lines = append(lines[:height-1], fmt.Sprintf("and %d more", hidden))
		}
		for i, line := range lines {
			// Clearing after a full line would take its last character.
			if lines[i] = clip(line, width); columns(lines[i]) < width {
				lines[i] += clearLine
			}
		}
		text := home + strings.Join(lines, "\r\n")
		if len(lines) < height {
			text += "\r\n" + clearBelow
		}
		if _, err := fmt.Fprint(s.out, text); err != nil {
			return false
		}
		select {
		case <-s.done:
			return false
		case <-next:
			return true
		case <-s.resized:
		}
	}
}
