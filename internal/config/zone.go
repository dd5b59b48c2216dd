package config

import (
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/textenc"
	"github.com/shdict/shdict/internal/units"
	"github.com/shdict/shdict/shm"
)

var zoneParameters = []string{"shards", "lru", "mode", "state", "state_interval"}

func (l *loader) zone(st *statement, args []string) error {
	z := Zone{Name: args[0], Shards: 1, Mode: 0o600, StateInterval: time.Minute, Pos: st.pos()}
	if err := checkZoneName(z.Name); err != nil {
		return err
	}
	if err := l.once(st, "zone "+strconv.Quote(z.Name)); err != nil {
		return err
	}
	if err := l.zoneSettings(st, &z, args[1], args[2:]); err != nil {
		return fmt.Errorf("zone %q: %w", z.Name, err)
	}
	l.cfg.Zones = append(l.cfg.Zones, z)
	return nil
}

// checkZoneName also refuses what a word processor or a web page leaves in
// pasted text: the zone would seem to have a name that no program finds.
func checkZoneName(name string) error {
	if strings.ContainsFunc(name, func(r rune) bool { return !unicode.IsPrint(r) || unicode.In(r, unicode.Pi, unicode.Pf) }) {
		return fmt.Errorf("the zone name %s holds an invisible character or a curly quote (type it again)", textenc.Excerpt(name))
	}
	return shm.ValidName(name)
}

func (l *loader) zoneSettings(st *statement, z *Zone, size string, params []string) (err error) {
	if len(params) > 0 && strings.Trim(size, digits) == "" && sizeUnit(params[0]) != 0 {
		size += " " + params[0] // "10 m", which ParseSize explains
	}
	if z.Size, err = ParseSize(size); err != nil {
		return err
	}
	given := map[string]bool{}
	for _, param := range params {
		key, value, _ := strings.Cut(param, "=")
		if given[key] {
			return fmt.Errorf("duplicate parameter %s", textenc.Excerpt(key))
		}
		given[key] = true
		if err := l.zoneParameter(z, key, value); err != nil {
			return err
		}
	}
	if err := (dict.Config{Size: z.Size, Shards: z.Shards, LazyLRU: z.LRU == Lazy, S3FIFO: z.LRU == S3FIFO}).Validate(); err != nil {
		return err
	}
	if z.State != "" {
		if err := l.once(st, "state file "+strconv.Quote(z.State)); err != nil {
			return err
		}
	} else if given["state_interval"] {
		return errors.New("state_interval= needs state=FILE")
	}
	return nil
}

func (l *loader) zoneParameter(z *Zone, key, value string) (err error) {
	switch key {
	case "shards":
		if value == "auto" {
			z.Shards = handle.AutoShards(z.Size)
			break
		}
		n, err := strconv.ParseUint(value, 10, 31)
		if z.Shards = int(n); err != nil || n == 0 {
			return fmt.Errorf("invalid shard count %s (write a number, as in shards=16, or auto)", textenc.Excerpt(value))
		}
	case "lru":
		z.LRU, err = ParseLRU(value)
	case "mode":
		z.Mode, err = ParseMode(value)
	case "state":
		if z.State = l.path(value); value == "" {
			return errors.New("state= names no file (write state=FILE)")
		}
	case "state_interval":
		if z.StateInterval, err = units.ParseTime(value); err == nil && z.StateInterval < time.Millisecond {
			return errors.New("state_interval= must be more than 0, and at least 1ms")
		}
	default:
		if near := closest(key, zoneParameters); near != "" {
			return fmt.Errorf("unknown parameter %s (did you mean %q?)", textenc.Excerpt(key), near+"=")
		}
		return fmt.Errorf("unknown parameter %s (there are %s=)", textenc.Excerpt(key), strings.Join(zoneParameters, "=, "))
	}
	return err
}

// ParseMode reads a zone's permissions, in octal.
func ParseMode(s string) (fs.FileMode, error) {
	n, err := strconv.ParseUint(s, 8, 9)
	if err != nil || n&0o600 != 0o600 {
		return 0, fmt.Errorf("invalid mode %s (write octal permissions that let the owner read and write, such as 0660)", textenc.Excerpt(s))
	}
	return fs.FileMode(n), nil
}
