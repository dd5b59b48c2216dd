//go:build amd64 || arm64

package segment

import (
	"fmt"
	"os"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/lock"
)

// TakeCensus reads the zone at p without attaching.
func TakeCensus(p Place, readHolder HolderReader) (c Census, err error) {
	h, err := p.open(os.O_RDONLY)
	if err != nil {
		return c, err
	}
	defer h.Close()
	var st unix.Stat_t
	if err := h.do(func(fd int) error { return unix.Fstat(fd, &st) }); err != nil {
		return c, err
	}
	if _, err := h.mastered(); err != nil { // a lock on the whole file would hide the others
		return c, err
	}
	if err := c.readLocks(h, readHolder); err != nil {
		return c, err
	}
	// This comes second, so that a holder who is not listed has ended.
	h.survey(ids, func(part span, locked bool) {
		if id := lock.ID(part.from - idBytes); locked {
			c.Attachments = append(c.Attachments, Attachment{ID: id, OwnPID: h.recordedPID(id)})
		}
	})
	c.findProcesses(st.Ino)
	return c, nil
}

func (c *Census) readLocks(h handle, readHolder HolderReader) error {
	header, err := h.readHeader()
	if err != nil {
		return err
	}
	if c.Layout, err = header.layout(generation(header.Gate)); err != nil {
		return err
	}
	if id := freezer(header.Gate); id == removed {
		return ErrRemoved
	} else if h.resizing() {
		c.Resizer = id
	}
	l := c.Layout
	if err := h.covers(l); err != nil {
		return err
	}
	for i := range int64(l.Shards) {
		id, err := readHolder(h, l.Offset+i*(l.Length/int64(l.Shards)))
		if err != nil {
			return err
		}
		c.Holders = append(c.Holders, id)
	}
	return nil
}

// findProcesses sets each PID. A recorded pid may mean another process here, so it is
// only the first guess: /proc/PID/fdinfo shows the locks that a process really has.
func (c *Census) findProcesses(inode uint64) {
	missing, searched := map[lock.ID]*Attachment{}, map[int]bool{0: true}
	for i := range c.Attachments {
		missing[c.Attachments[i].ID] = &c.Attachments[i]
	}
	search := func(pid int) {
		if searched[pid] || len(missing) == 0 {
			return
		}
		searched[pid] = true
		dir := fmt.Sprintf("/proc/%d/fdinfo/", pid)
		files, _ := os.ReadDir(dir) // the process may have ended, or be another user's
		for _, file := range files {
			if info, err := os.Open(dir + file.Name()); err == nil {
				_ = listedIDs(info, fmt.Appendf(nil, ":%d ", inode), func(id lock.ID) {
					if a := missing[id]; a != nil {
						a.PID = pid
						delete(missing, id)
					}
				})
				info.Close()
			}
		}
	}
	for _, a := range c.Attachments {
		search(a.OwnPID)
	}
	processes, _ := os.ReadDir("/proc") // without /proc, nobody is found
	for _, entry := range processes {
		pid, _ := strconv.Atoi(entry.Name()) // 0 for what is no process
		search(pid)
	}
}
