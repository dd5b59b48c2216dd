//go:build linux

package supervisor

import "context"

// job is work on the zones that may take long: a load, a resize, a last save.
// Jobs run in order, each on a goroutine of its own, so that the master goes on
// supervising. While any is queued, the zones are theirs alone.
type job struct {
	work func()
	then func() // on the master's goroutine
}

func (m *master) enqueue(work, then func()) {
	if m.jobs = append(m.jobs, job{work, then}); len(m.jobs) == 1 {
		m.runNextJob()
	}
}

func (m *master) runNextJob() {
	j := m.jobs[0]
	go func() {
		j.work()
		m.events <- func() {
			if m.jobs = m.jobs[1:]; len(m.jobs) > 0 {
				m.runNextJob()
			}
			j.then()
		}
	}()
}

// withZones does something quick to the zones, as soon as no job has them.
func (m *master) withZones(quick func()) {
	if len(m.jobs) == 0 {
		quick()
	} else {
		m.enqueue(quick, func() {})
	}
}

// step is a job of the pending generation, which next continues. Only a stop
// ends that generation meanwhile, and it cancels work too.
func (m *master) step(g *generation, work func(context.Context) error, next func() error) {
	var err error
	m.enqueue(func() { err = work(m.life) }, func() {
		if g != m.pending {
			return
		}
		if err == nil {
			err = next()
		}
		if err != nil {
			m.fail(err)
		}
	})
}

// busy reports whether a reload or an upgrade has to wait.
func (m *master) busy() bool { return m.pending != nil || len(m.jobs) > 0 }
