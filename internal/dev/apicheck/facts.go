package main

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
)

// moduleFacts describes every package under root that another module can import.
func moduleFacts(root string) ([]string, error) {
	var stderr strings.Builder
	cmd := exec.Command("go", "list", "-export", "-deps", "-f", "{{.ImportPath}}\t{{.Name}}\t{{.DepOnly}}\t{{.Export}}", "./...")
	cmd.Dir, cmd.Stderr = root, &stderr
	listing, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("go list: %w\n%s", err, stderr.String())
	}
	exportFiles := map[string]string{}
	var public []string
	for line := range strings.Lines(string(listing)) {
		fields := strings.SplitN(strings.TrimSuffix(line, "\n"), "\t", 4)
		path, name, depOnly := fields[0], fields[1], fields[2]
		exportFiles[path] = fields[3]
		if name != "main" && depOnly == "false" && fields[3] != "" && !isInternal(path) {
			public = append(public, path)
		}
	}

	packages := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) {
		return os.Open(exportFiles[path])
	})
	var all []string
	for _, path := range public {
		pkg, err := packages.Import(path)
		if err != nil {
			return nil, err
		}
		all = append(all, packageFacts(pkg)...)
	}
	slices.Sort(all)
	return all, nil
}

func isInternal(path string) bool { return strings.Contains(path+"/", "/internal/") }

// describer gathers the facts of one package.
type describer struct {
	pkg   *types.Package
	facts []string
}

func packageFacts(pkg *types.Package) []string {
	d := describer{pkg: pkg, facts: []string{pkg.Name() + " is " + pkg.Path()}}
	for _, name := range pkg.Scope().Names() {
		if !token.IsExported(name) {
			continue
		}
		switch obj := pkg.Scope().Lookup(name).(type) {
		case *types.Const:
			d.add(name, "const "+d.text(obj.Type())+" = "+obj.Val().ExactString())
		case *types.Var:
			d.add(name, "var "+d.text(obj.Type()))
		case *types.Func:
			d.add(name, d.text(obj.Type()))
		case *types.TypeName:
			d.describeType(obj)
		}
	}
	return d.facts
}

func (d *describer) add(name, fact string) {
	d.facts = append(d.facts, d.pkg.Name()+"."+name+" "+fact)
}

// describeType looks through aliases and embedding, since users get those
// members too, even from an internal package.
func (d *describer) describeType(obj *types.TypeName) {
	name, t := obj.Name(), types.Unalias(obj.Type())
	if obj.IsAlias() {
		d.add(name, "= "+d.text(t))
	} else if named, ok := t.(*types.Named); ok && named.TypeParams().Len() > 0 {
		d.add(name, "type parameters "+d.typeParams(named.TypeParams()))
	}
	if types.Comparable(t) {
		d.add(name, "is comparable")
	}
	switch u := t.Underlying().(type) {
	case *types.Struct:
		d.add(name, "type struct")
		d.describeFields(name, u)
	case *types.Interface:
		// All on one line: a new method breaks those who implement it.
		var methods []string
		for m := range u.Methods() {
			methods = append(methods, m.Name()+" "+d.text(m.Type()))
		}
		if !u.IsMethodSet() {
			methods = []string{d.text(u)}
		}
		d.add(name, "type interface {"+strings.Join(methods, "; ")+"}")
	default:
		d.add(name, "type "+d.text(u))
	}
	// A value's method has two lines, so a receiver may become a value but not a pointer.
	onValue := types.NewMethodSet(t)
	for m := range types.NewMethodSet(types.NewPointer(t)).Methods() {
		if f := m.Obj(); f.Exported() {
			d.add(name+"."+f.Name(), "method "+d.text(m.Type()))
			if onValue.Lookup(f.Pkg(), f.Name()) != nil {
				d.add(name+"."+f.Name(), "needs no pointer")
			}
		}
	}
}

func (d *describer) describeFields(name string, s *types.Struct) {
	for f := range s.Fields() {
		if f.Exported() && f.Embedded() {
			d.add(name, "embeds "+d.text(f.Type()))
		}
		if f.Exported() {
			d.add(name+"."+f.Name(), "field "+d.text(f.Type()))
		} else if inner, ok := f.Type().Underlying().(*types.Struct); ok && f.Embedded() {
			d.describeFields(name, inner)
		}
	}
}

// text prints a type. It leaves out the names of parameters, which are free to change.
func (d *describer) text(t types.Type) string {
	var generic string
	if sig, ok := t.(*types.Signature); ok && sig.TypeParams().Len() > 0 {
		generic = d.typeParams(sig.TypeParams()) + " "
	}
	return generic + types.TypeString(unnamed(t), func(p *types.Package) string {
		if p == d.pkg {
			return ""
		}
		return p.Name()
	})
}

func (d *describer) typeParams(list *types.TypeParamList) string {
	var params []string
	for p := range list.TypeParams() {
		params = append(params, p.Obj().Name()+" "+d.text(p.Constraint()))
	}
	return "[" + strings.Join(params, ", ") + "]"
}

func unnamed(t types.Type) types.Type {
	sig, ok := t.(*types.Signature)
	if !ok {
		return t
	}
	strip := func(tuple *types.Tuple) *types.Tuple {
		var vars []*types.Var
		for v := range tuple.Variables() {
			vars = append(vars, types.NewParam(token.NoPos, nil, "", unnamed(v.Type())))
		}
		return types.NewTuple(vars...)
	}
	return types.NewSignatureType(nil, nil, nil, strip(sig.Params()), strip(sig.Results()), sig.Variadic())
}
