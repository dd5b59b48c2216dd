package shm

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/internal/shard"
)

// Info describes a zone.
type Info struct {
	Name string
	Path string
	Mode fs.FileMode
	UID  int // of its owner

	// Err says why the file cannot be read as a zone. The fields below are
	// valid only if it is nil.
	Err             error
	Size            int64 // as declared
	Shards          int
	LazyLRU, S3FIFO bool // the LRU mode: at most one is set
	Mastered        bool // a running master owns it
}

// Stat describes a zone without attaching to it. It fails where Attach would.
//
// It takes the options Dir and Owner.
func Stat(name string, opts ...Option) (info Info, err error) {
	defer explain(&err, "stat", name)
	s, err := parse(opts, name, 0)
	if err != nil {
		return info, err
	}
	info = describe(name, s.place)
	return info, info.Err
}

// List describes the zones of a folder, sorted by name. A file that has a
// zone's name but cannot be used is listed with the reason in Err.
//
// It takes the options Dir and Owner.
func List(opts ...Option) ([]Info, error) {
	s, err := collect(opts, 0)
	var files []os.DirEntry
	if err == nil {
		files, err = os.ReadDir(s.dir)
	}
	if err != nil {
		return nil, fmt.Errorf("list zones: %w", err)
	}
	var zones []Info
	for _, f := range files {
		if name, ok := strings.CutPrefix(f.Name(), segment.Prefix); ok && ValidName(name) == nil {
			s.place.Path = segment.Path(s.dir, name)
			if info := describe(name, s.place); !errors.Is(info.Err, fs.ErrNotExist) {
				zones = append(zones, info)
			}
		}
	}
	return zones, nil
}

func describe(name string, p segment.Place) Info {
	info := Info{Name: name, Path: p.Path}
	file, err := os.Lstat(p.Path)
	if err != nil {
		info.Err = err
		return info
	}
	info.Mode, info.UID = file.Mode(), segment.UID(file)
	var l segment.Layout
	if l, info.Mastered, info.Err = segment.Inspect(p); info.Err == nil {
		info.Size, info.Shards = l.Size, int(l.Shards)
		info.LazyLRU, info.S3FIFO = handle.ModeOf(l) == shard.Lazy, handle.ModeOf(l) == shard.S3FIFO
	}
	return info
}
