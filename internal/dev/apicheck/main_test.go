package main

import (
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

const source = `package p
const Max = 10
var Default int
type Kind uint8
type base struct{ ID int }
type Item struct { base; Flags uint32; hidden int }
type Sink interface{ Put(key string) }
func (Item) Len() int { return 0 }
func (*Item) Reset() {}
func Each(prefix string, fn func(key string), more ...int) {}
func Zero[T any]() (t T) { return }
`

func factsOf(t *testing.T, src string) []string {
	t.Helper()
	fset := token.NewFileSet()
	file, err := parser.ParseFile(fset, "p.go", src, 0)
	if err != nil {
		t.Fatal(err)
	}
	pkg, err := new(types.Config).Check("m/p", fset, []*ast.File{file}, nil)
	if err != nil {
		t.Fatal(err)
	}
	return packageFacts(pkg)
}

func TestOnlyIncompatibleChangesTakeAFactAway(t *testing.T) {
	for _, c := range []struct {
		old, new string
		breaks   bool
	}{
		{"Max = 10", "Max = 11", true},
		{"Max = 10", "Max int = 10", true},
		{"Default int", "Default int64", true},
		{"Kind uint8", "Kind uint16", true},
		{"Flags uint32", "flags uint32", true},
		{"{ base;", "{", true},
		{"hidden int", "hidden []int", true},
		{"Put(key string)", "Put(key string); Close()", true},
		{"(Item) Len", "(*Item) Len", true},
		{"Reset()", "Reset(opts ...int)", true},
		{"more ...int", "more []int", true},
		{"func Each", "func each", true},
		{"T any", "T comparable", true},

		{"hidden int", "other string; Added bool", false},
		{"(*Item) Reset", "(Item) Reset", false},
		{"prefix string, fn func(key string)", "start string, yield func(k string)", false},
		{"Put(key string)", "Put(k string)", false},
		{"const Max", "func (Item) Added() {}\nconst Max", false},
	} {
		if !strings.Contains(source, c.old) {
			t.Fatalf("the source lacks %q", c.old)
		}
		gone := without(factsOf(t, source), factsOf(t, strings.Replace(source, c.old, c.new, 1)))
		if len(gone) > 0 != c.breaks {
			t.Errorf("%q to %q: lost %q", c.old, c.new, gone)
		}
	}
}

func TestTheCheckFailsOnABrokenModule(t *testing.T) {
	t.Setenv("GOWORK", "off")
	root := t.TempDir()
	write := func(name, text string) {
		path := filepath.Join(root, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	check := func(want string) {
		t.Helper()
		if err := run(root, false, io.Discard); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	write("go.mod", "module m\ngo 1.26\n")
	write("p/p.go", "package p\nimport \"m/internal/q\"\ntype Flaw = q.Flaw")
	write("internal/q/q.go", "package q\ntype Flaw struct{ At int }\nfunc Helper() {}")
	write(recordFile, "")
	check("is empty")
	if err := run(root, true, io.Discard); err != nil {
		t.Fatal(err)
	}

	write("internal/q/q.go", "package q\ntype Flaw struct{ At, Added int }")
	check("")
	write("internal/q/q.go", "package q\ntype Flaw struct{ Offset int }")
	check("p.Flaw.At field int")
}
