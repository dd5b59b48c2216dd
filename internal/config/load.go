package config

import (
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"github.com/shdict/shdict/internal/textenc"
)

// A scope says what becomes of the statements in a block.
type scope int

const (
	topLevel scope = iota // every statement is taken, or known as nginx's
	zoneList              // directly in one of zoneBlocks: zones and includes are taken
	skipped               // nothing is taken
	table                 // map, types and the like: skipped, and the words are data
)

// zoneBlocks may declare zones. APISIX has "lua" for those that the other two share.
var zoneBlocks = []string{"http", "stream", "lua"}

var tables = []string{"charset_map", "geo", "map", "split_clients", "types"}

type loader struct {
	cfg      Config
	first    map[string]string // where each thing that may not repeat was given
	listed   map[string]bool   // the paths in cfg.Files
	reading  []fs.FileInfo     // the chain of includes that leads here
	skips    []string          // the names for the notice, without repeats
	depth    int
	bytes    int
	includes int
}

// Load reads and checks a configuration. It changes nothing on the machine.
// An error about a statement starts with its FILE:LINE.
//
// As in nginx, a relative path is resolved against o.Prefix where that is given.
//
// With an error it returns what it had read by then, which may be enough to
// find a running master.
func Load(path string, o Options) (*Config, error) {
	prefix, err := filepath.Abs(o.Prefix)
	if err != nil {
		return &Config{Path: path}, fmt.Errorf("find the prefix: %w", err)
	}
	path = resolve(prefix, path)
	if o.Prefix == "" {
		prefix = filepath.Dir(path)
	}
	l := newLoader(path, prefix)
	if err := l.text("command line", o.Directives, topLevel); err != nil {
		return &l.cfg, err
	}
	text, info, err := l.read(path)
	if err != nil {
		return &l.cfg, fmt.Errorf("read the configuration: %w", err)
	}
	if err := l.file(path, text, info, topLevel); err != nil {
		return &l.cfg, err
	}
	return l.finish()
}

func newLoader(path, prefix string) *loader {
	return &loader{
		cfg:    Config{Path: path, Prefix: prefix, Workers: 1},
		first:  map[string]string{},
		listed: map[string]bool{},
	}
}

func (l *loader) finish() (*Config, error) {
	if len(l.cfg.Zones) == 0 {
		return &l.cfg, fmt.Errorf(`%s: no zone is declared (add a line such as "lua_shared_dict cache 10m;")`, l.cfg.Path)
	}
	if len(l.skips) > 0 {
		l.cfg.Notices = slices.Insert(l.cfg.Notices, 0, "skipped what only nginx uses: "+strings.Join(l.skips, ", "))
	}
	return &l.cfg, nil
}

func resolve(dir, path string) string {
	if filepath.IsAbs(path) {
		return filepath.Clean(path)
	}
	return filepath.Join(dir, path)
}

func (l *loader) path(path string) string { return resolve(l.cfg.Prefix, path) }

// once records something that may be given only once.
func (l *loader) once(st *statement, what string) error {
	if pos, ok := l.first[what]; ok {
		return fmt.Errorf("duplicate %s (the first is at %s)", what, pos)
	}
	l.first[what] = st.pos()
	return nil
}

func (l *loader) text(file, text string, in scope) error {
	if i := strings.IndexByte(text, 0); i >= 0 {
		return fmt.Errorf("%s:%d: a zero byte: this is not a text file", file, 1+strings.Count(text[:i], "\n"))
	}
	return l.block(&scanner{file: file, rest: text, line: 1}, nil, in)
}

// block handles statements up to the brace that closes open, or with a nil
// open to the end of the file.
func (l *loader) block(s *scanner, open *statement, in scope) error {
	l.depth++
	defer func() { l.depth-- }()
	if l.depth > maxDepth {
		return s.errorf(s.line, "blocks and includes are nested more than %d deep", maxDepth)
	}
	for {
		st, err := s.next()
		switch {
		case err != nil:
			return err
		case st.end == 0 && open != nil:
			return unclosed(open)
		case st.end == '}' && open == nil:
			return st.errorf(`unexpected "}"`)
		case len(st.words) == 0:
			return nil
		}
		if err := l.statement(s, st, in); err != nil {
			return err
		}
	}
}

func unclosed(open *statement) error {
	return open.errorf(`unexpected end of file: the %s block that opens here lacks its "}"`, textenc.Excerpt(open.name()))
}

func (l *loader) statement(s *scanner, st *statement, in scope) error {
	if err := findTypo(st, in); err != nil {
		return err
	}
	name := st.name()
	d, ours := directives[name]
	switch {
	case name == "include" && in != table:
		return l.include(st, in)
	case ours && in == topLevel, name == zoneDirective && in == zoneList:
		return l.take(st, d)
	case in == topLevel && slices.Contains(zoneBlocks, name):
		if st.end != '{' || len(st.words) > 1 {
			return st.errorf(`%q must be followed by "{"`, name)
		}
		return l.block(s, st, zoneList)
	case ours && in != table && !d.nginx:
		l.cfg.Notices = append(l.cfg.Notices, fmt.Sprintf("%s: skipped %q, which works only at the top level", st.pos(), name))
	case in <= zoneList:
		l.noteSkip(name)
	}
	switch {
	case st.end != '{':
		return nil
	case strings.HasSuffix(name, "_by_lua_block"):
		return s.skipLua(st)
	case slices.Contains(tables, name):
		return l.block(s, st, table)
	}
	return l.block(s, st, skipped)
}

// noteSkip keeps the notice to one short line.
func (l *loader) noteSkip(name string) {
	const shown = 8
	if q := textenc.Excerpt(name); q != `"`+name+`"` {
		name = q
	}
	switch {
	case len(l.skips) > shown || slices.Contains(l.skips, name):
	case len(l.skips) == shown:
		l.skips = append(l.skips, "and more")
	default:
		l.skips = append(l.skips, name)
	}
}
