package snapshot

import (
	"bytes"
	"fmt"
	"strings"

	"github.com/shdict/shdict/internal/textenc"
)

// The errors here say what a file in another format seems to be. The tests run
// each recipe that they name.

const (
	oneObject  = `write one object a line, such as {"key":"Jim","value":8}`
	seeRecipes = `see "Converting other files" in docs/dump-format.md`
)

// knownBinary looks at the first bytes of a file.
func knownBinary(start []byte) error {
	for _, kind := range [][2]string{
		{"\x1f\x8b", "compressed with gzip (pipe it through gunzip)"},
		{"\x28\xb5\x2f\xfd", "compressed with zstd (pipe it through unzstd)"},
		{"\xfd7zXZ", "compressed with xz (pipe it through unxz)"},
		{"PK\x03\x04", "a zip archive or a spreadsheet (unpack it, or save it as CSV and " + seeRecipes + ")"},
		{"REDIS00", "an RDB file of Redis, which cannot be loaded"},
	} {
		if bytes.HasPrefix(start, []byte(kind[0])) {
			return fmt.Errorf("the file seems to be %s", kind[1])
		}
	}
	return nil
}

// notAnObject explains a line that does not start with a brace.
func notAnObject(line []byte) error {
	start := string(line[:min(len(line), 1024)])
	var kind string
	switch {
	case start[0] == '[':
		return fmt.Errorf("a JSON array (%s; jq -c '.[]' converts an array)", oneObject)
	case strings.Contains(start, `{"key"`): // a damaged entry
	case strings.Contains(start, "\t"):
		kind = "tab-separated values"
	case strings.ContainsAny(start, ",;"):
		kind = "CSV"
	}
	if kind == "" {
		return fmt.Errorf("not a JSON object: %s (%s)", textenc.Excerpt(start), oneObject)
	}
	return fmt.Errorf("not a JSON object: %s seems to be %s (%s, or %s)", textenc.Excerpt(start), kind, oneObject, seeRecipes)
}

// notAnEntry explains an object that has neither a key nor a value.
func notAnEntry(cause error) error {
	return fmt.Errorf(`%w: this seems to be a plain JSON object, not an entry such as {"key":"Jim","value":8} `+
		`(jq -c 'to_entries[]' makes an entry of each field; for records, %s)`, cause, seeRecipes)
}
