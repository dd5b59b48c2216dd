// Package worker is for programs that shdict-master starts as its
// worker_command. It gives them their id, their zones and their listeners, and
// tells them when to stop.
//
// An HTTP worker calls [Start] and then [Worker.Serve]. Any other calls Start,
// prepares, calls [Worker.Ready], and works until [Worker.Context] ends. It
// should then stop accepting, finish what it has begun, and exit.
//
// On a reload the master retires the old workers only when all the new ones are
// ready, and both accept from the same sockets meanwhile. A worker that cannot
// work should therefore exit before it calls Ready: the reload then fails, and
// the old workers carry on.
//
// A program that only uses zones needs neither this package nor a master: see
// [shm.Attach].
package worker

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"os/signal"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/shdict/shdict/internal/handoff"
	"github.com/shdict/shdict/shm"
)

// ErrNoMaster is returned by Start in a process that no master started.
var ErrNoMaster = errors.New("not started by shdict-master")

// orphanGrace is how long a worker outlives its master. Nobody is left to end
// one that ignores its context, and the next master needs the ports.
const orphanGrace = time.Second

// Worker is this process's place under a master. It is safe for any number of
// goroutines.
type Worker struct {
	id, count int
	names     []string
	zones     map[string]*shm.Zone
	listeners []net.Listener

	statusFile string
	now        func() time.Time

	ctx        context.Context
	cancel     context.CancelFunc
	stopSignal context.CancelFunc

	readyPipe *os.File
	ready     sync.Once
}

// Start takes over what the master handed to this process, and attaches to the
// configured zones. It works once in a process. Programs that the worker starts
// afterwards inherit no listener, and are not workers themselves.
//
// From then on SIGTERM, SIGQUIT and SIGINT end the worker's context and not the
// process. If the master dies, the context ends too, and a second later the
// process exits.
func Start() (*Worker, error) { return StartWith() }

// StartWith is Start with options for attaching to the zones, such as [shm.Timeout].
func StartWith(opts ...shm.Option) (*Worker, error) {
	in, err := inherit()
	if err != nil {
		return nil, err
	}
	w := &Worker{id: in.id, count: in.count, names: in.zones, zones: map[string]*shm.Zone{}, readyPipe: in.ready, statusFile: os.Getenv(handoff.StatusFile), now: time.Now}
	w.ctx, w.cancel = context.WithCancel(context.Background())
	w.ctx, w.stopSignal = signal.NotifyContext(w.ctx, syscall.SIGTERM, syscall.SIGQUIT, syscall.SIGINT)
	w.report(handoff.Starting)
	go w.watch(in.master)
	if err := w.open(in, opts); err != nil {
		w.Close()
		return nil, err
	}
	return w, nil
}

func (w *Worker) open(in inherited, opts []shm.Option) error {
	for _, f := range in.listeners {
		defer f.Close()
	}
	for _, f := range in.listeners {
		l, err := net.FileListener(f)
		if err != nil {
			return fmt.Errorf("take over a listener: %w", err)
		}
		w.listeners = append(w.listeners, l)
	}
	for _, name := range w.names {
		z, err := shm.Attach(name, append([]shm.Option{shm.Dir(in.dir)}, opts...)...)
		if err != nil {
			return err
		}
		w.zones[name] = z
	}
	return nil
}

func (w *Worker) watch(master *os.File) {
	_, _ = io.Copy(io.Discard, master) // nothing is ever written
	w.cancel()
	time.Sleep(orphanGrace)
	os.Exit(1)
}

// report can fail only if the master has gone, which watch deals with.
func (w *Worker) report(line string) { _, _ = w.readyPipe.WriteString(line + "\n") }

// ID returns the worker's number, from 0 to Count()-1. A restarted worker has
// the number of the one that died. During a reload or an upgrade an old and a
// new worker share it, so use a zone's Lock for work that only one may do.
func (w *Worker) ID() int { return w.id }

// Count returns the number of workers that the configuration asks for.
func (w *Worker) Count() int { return w.count }

// ZoneNames returns the names of the configured zones, in the order declared.
func (w *Worker) ZoneNames() []string { return slices.Clone(w.names) }

// Zone returns a configured zone, which stays attached until Close. For any
// other name the error matches [io/fs.ErrNotExist].
func (w *Worker) Zone(name string) (*shm.Zone, error) {
	if z, ok := w.zones[name]; ok {
		return z, nil
	}
	return nil, fmt.Errorf("zone %.80q: %w (the configuration declares %s)", name, fs.ErrNotExist, strings.Join(w.names, ", "))
}

// Listeners returns the sockets of the listen directives, in their order. Every
// worker accepts from the same ones; closing them affects only this worker.
func (w *Worker) Listeners() []net.Listener { return slices.Clone(w.listeners) }

// WrapListeners replaces each listener by what wrap makes of it, such as one that
// limits connections or reads the PROXY protocol. Call it before Serve, and from
// the same goroutine.
func (w *Worker) WrapListeners(wrap func(net.Listener) net.Listener) {
	for i, l := range w.listeners {
		w.listeners[i] = wrap(l)
	}
}

// Context returns a context that ends when the worker should finish its work
// and exit.
func (w *Worker) Context() context.Context { return w.ctx }

// Ready tells the master that this worker can take over from the old ones.
// Calls after the first do nothing.
func (w *Worker) Ready() {
	w.ready.Do(func() {
		w.report(handoff.Ready)
		w.readyPipe.Close()
	})
}

// Close ends the context, closes the listeners, detaches from the zones, and
// gives the signals back their usual effect.
func (w *Worker) Close() error {
	w.cancel()
	w.stopSignal()
	w.ready.Do(func() { w.readyPipe.Close() })
	w.closeListeners()
	var errs []error
	for _, z := range w.zones {
		errs = append(errs, z.Close())
	}
	return errors.Join(errs...)
}

func (w *Worker) closeListeners() {
	for _, l := range w.listeners {
		l.Close() // fails only if it is closed already
	}
}
