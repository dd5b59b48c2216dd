// Package config reads the master's configuration, in nginx's syntax.
//
// A statement is a list of words that ends in ";" or opens a block. The
// scanner (scan.go) cuts a file into statements; the loader (load.go) walks
// them once, follows includes (include.go), and either takes a statement
// (directives.go, zone.go) or skips it after looking for a typo (typos.go).
// No tree is built.
package config

import (
	"io/fs"
	"time"
)

// Config is a checked configuration. Its paths are absolute.
type Config struct {
	Path   string // the main file
	Prefix string // what relative paths were resolved against

	Workers int // 0: auto
	Listen  []Listen
	Zones   []Zone // at least one, in the order declared

	// A program named without a slash is left for a search of PATH.
	WorkerCommand, InitCommand []string

	ShmDir          string // "": the default folder
	User, Group     string // "": not given
	PidFile         string // "": not given
	ErrorLogs       []ErrorLog
	Daemon          bool
	Env             []string      // NAME or NAME=VALUE
	ShutdownTimeout time.Duration // 0: no limit
	RlimitNofile    uint64        // 0: inherited
	Affinity        Affinity

	MaxBytesInFlight int64 // 0: the worker's default

	Notices []string // what was skipped, for the log
	Files   []File   // each file that was read, once
}

// Listen holds the arguments of net.Listen. Network is "unix" or "tcp", or
// "tcp4" or "tcp6" for a wildcard address, which then covers one family only.
type Listen struct{ Network, Address string }

// Zone is one lua_shared_dict directive, with its defaults filled in.
type Zone struct {
	Name          string
	Size          int64
	Shards        int
	LRU           LRU
	Mode          fs.FileMode
	State         string        // "": the contents are not saved
	StateInterval time.Duration // positive
	Pos           string        // FILE:LINE
}

// ErrorLog is one error_log directive. Path is a file or "stderr". Level is
// one of nginx's eight, from "debug" to "emerg".
type ErrorLog struct{ Path, Level string }

// Affinity is the worker_cpu_affinity directive. Each mask lists CPU numbers in
// ascending order. With Auto there is at most one: the CPUs to choose from.
type Affinity struct {
	Auto  bool
	Masks [][]int
}

// File is the decoded text of a configuration file.
type File struct{ Path, Text string }

// Options are the master's flags that bear on the configuration.
type Options struct {
	Prefix     string // -p; default: the folder of the main file
	Directives string // -g
}

// The limits leave room for a generated config of thousands of servers, and end
// a runaway one within seconds.
const (
	maxBytes    = 64 << 20 // of all files; a file counts each time it is read
	maxIncludes = 50_000
	maxDepth    = 64 // of blocks and includes together
	maxWords    = 65_536
	maxWordLen  = 64 << 10
	maxWorkers  = 1024
	maxCPUs     = 1024 // the size of the kernel's cpu_set_t
)
