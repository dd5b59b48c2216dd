// Apicheck holds the public packages, with those of the modules under contrib, to the
// record in testdata/api.txt.
//
// The record has one fact a line, chosen so that a change which can break a
// user's build takes a line away, and a compatible one only adds lines.
package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

const recordFile = "testdata/api.txt"

func main() {
	write := flag.Bool("write", false, "rewrite the record")
	flag.Parse()
	log.SetFlags(0)
	if err := run(".", *write, os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(root string, write bool, out io.Writer) error {
	now, err := allFacts(root)
	if err != nil {
		return err
	}
	path := filepath.Join(root, recordFile)
	if write {
		return os.WriteFile(path, []byte(strings.Join(now, "\n")+"\n"), 0o644)
	}
	text, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	recorded := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' || r == '\r' })
	if len(recorded) == 0 {
		return errors.New(recordFile + " is empty")
	}
	for _, fact := range without(now, recorded) {
		fmt.Fprintf(out, "new (record it with make api): %s\n", fact)
	}
	if gone := without(recorded, now); len(gone) > 0 {
		return fmt.Errorf("incompatible change: these lines of %s no longer hold:\n\t%s", recordFile, strings.Join(gone, "\n\t"))
	}
	fmt.Fprintf(out, "all %d lines of %s hold\n", len(recorded), recordFile)
	return nil
}

func allFacts(root string) (all []string, err error) {
	contrib, err := filepath.Glob(filepath.Join(root, "contrib", "*", "go.mod"))
	if err != nil {
		return nil, err
	}
	for _, module := range append(contrib, filepath.Join(root, "go.mod")) {
		facts, err := moduleFacts(filepath.Dir(module))
		if err != nil {
			return nil, err
		}
		all = append(all, facts...)
	}
	slices.Sort(all)
	return all, nil
}

func without(facts, others []string) []string {
	return slices.DeleteFunc(slices.Clone(facts), func(fact string) bool { return slices.Contains(others, fact) })
}
