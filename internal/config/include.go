package config

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/shdict/shdict/internal/textenc"
	"github.com/shdict/shdict/internal/textfile"
)

var errTooLarge = fmt.Errorf("the configuration is larger than %d MiB", maxBytes>>20)

// read decodes a file and charges it to the size limit.
func (l *loader) read(path string) (string, fs.FileInfo, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return "", nil, err
	}
	room := int64(maxBytes - l.bytes)
	var text strings.Builder
	src := &io.LimitedReader{R: f, N: room + 1} // a pipe or a device has no size
	if info.Size() <= room {
		if _, err := io.Copy(&text, textfile.NewReader(src)); err != nil {
			return "", nil, err
		}
	}
	if info.Size() > room || src.N == 0 {
		return "", nil, fmt.Errorf("%s: %w", path, errTooLarge)
	}
	l.bytes += int(room + 1 - src.N)
	return text.String(), info, nil
}

func (l *loader) file(path, text string, info fs.FileInfo, in scope) error {
	if !l.listed[path] {
		l.listed[path] = true
		l.cfg.Files = append(l.cfg.Files, File{path, text})
	}
	l.reading = append(l.reading, info)
	defer func() { l.reading = l.reading[:len(l.reading)-1] }()
	return l.text(path, text, in)
}

// include resolves its argument against the main file's folder, as nginx does.
func (l *loader) include(st *statement, in scope) error {
	if err := checkShape(st, 1, 1, "FILE"); err != nil {
		return err
	}
	paths, err := expand(filepath.Dir(l.cfg.Path), st.words[1].text)
	if err != nil {
		return st.errorf("include %s: %w", textenc.Excerpt(st.words[1].text), err)
	}
	if l.includes += max(1, len(paths)); l.includes > maxIncludes {
		return st.errorf("more than %d includes", maxIncludes)
	}
	for _, path := range paths {
		if err := l.includeFile(st, path, in); err != nil {
			return err
		}
	}
	return nil
}

// includeFile reads a file even for a skipped block, to look for zones and
// typos there. Nothing in such a file is needed, so it may be unreadable.
func (l *loader) includeFile(st *statement, path string, in scope) error {
	var text string
	info, err := os.Stat(path)
	switch {
	case err != nil:
	case slices.ContainsFunc(l.reading, func(r fs.FileInfo) bool { return os.SameFile(r, info) }):
		return st.errorf("include cycle: %s is already being read", path)
	case in == skipped && l.listed[path]:
		return nil
	case !info.Mode().IsRegular() && path != os.DevNull: // opening a pipe would hang a reload
		err = fmt.Errorf("%s is not a regular file", path)
	default:
		text, info, err = l.read(path)
	}
	switch {
	case err == nil:
		return l.file(path, text, info, in)
	case in == skipped && !errors.Is(err, errTooLarge):
		return nil
	}
	return st.errorf("include: %w", err)
}

var escapeGlob = strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`)

// expand follows glob(3) where filepath.Glob does not: "[!a]" negates, and no
// wildcard matches a leading dot, which keeps editors' swap files out.
func expand(dir, pattern string) ([]string, error) {
	if !strings.ContainsAny(pattern, "*?[") {
		return []string{resolve(dir, pattern)}, nil
	}
	pattern = resolve(escapeGlob.Replace(dir), strings.ReplaceAll(pattern, "[!", "[^"))
	paths, err := filepath.Glob(pattern)
	return slices.DeleteFunc(paths, func(path string) bool {
		for p := pattern; path != filepath.Dir(path); p, path = filepath.Dir(p), filepath.Dir(path) {
			if filepath.Base(path)[0] == '.' && filepath.Base(p)[0] != '.' {
				return true
			}
		}
		return false
	}), err
}
