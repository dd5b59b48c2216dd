// Package jsonfit tells whether the values of a Go type come back whole through
// encoding/json.
package jsonfit

import (
	"encoding"
	"encoding/json"
	"fmt"
	"reflect"
	"runtime"
	"slices"
	"strings"
)

// Check returns an error that names a field which JSON would lose or fail on, and the remedy.
//
// It lets pass what a program may well mean: unexported fields, a field that an outer one
// hides, and one of an unfit type that is left out when it is empty.
func Check(t reflect.Type) error {
	top := t
	for seen := map[reflect.Type]bool{}; !seen[top] && !decodesItself(top) && isContainer(top); top = top.Elem() {
		seen[top] = true
	}
	if top.Kind() == reflect.Struct && top.NumField() > 0 && !decodesItself(top) &&
		!slices.ContainsFunc(reflect.VisibleFields(top), reflect.StructField.IsExported) {
		return fmt.Errorf("JSON keeps nothing of a %v: export its fields", top)
	}
	return checker{}.check(t, t.String(), false)
}

// checker has the types that have been visited.
type checker map[reflect.Type]bool

func (seen checker) check(t reflect.Type, path string, optional bool) error {
	unfit := func(why, remedy string) error {
		if optional {
			return nil
		}
		return fmt.Errorf("JSON cannot hold %s, which is %s: %s", path, why, remedy)
	}
	if err := checkPromotion(t, path); err != nil || decodesItself(t) || encodesItself(t) {
		return err
	}
	switch t.Kind() {
	case reflect.Interface:
		if t.NumMethod() > 0 {
			return unfit("of the interface type "+t.String(), `use a concrete type, tag it json:"-"`)
		}
	case reflect.Chan, reflect.Func, reflect.Complex64, reflect.Complex128, reflect.UnsafePointer:
		return unfit("a "+t.String(), `tag it json:"-"`)
	case reflect.Map:
		if k := t.Key(); !reflect.PointerTo(k).Implements(reflect.TypeFor[encoding.TextUnmarshaler]()) &&
			k.Kind() != reflect.String && (k.Kind() < reflect.Int || k.Kind() > reflect.Uintptr) {
			return unfit("a map with keys of the type "+k.String(), "give the key MarshalText and UnmarshalText")
		}
	}
	if seen[t] {
		return nil
	}
	seen[t] = true
	if isContainer(t) {
		return seen.check(t.Elem(), path, optional)
	} else if t.Kind() == reflect.Struct {
		return seen.checkFields(t, path)
	}
	return nil
}

// checkFields goes through a struct and those that it embeds level by level, as JSON does.
func (seen checker) checkFields(t reflect.Type, path string) error {
	type place struct {
		t    reflect.Type
		path string
	}
	hidden, expanded := map[string]bool{}, map[reflect.Type]bool{t: true}
	for level := []place{{t, path}}; len(level) > 0; {
		var next []place
		names := map[string]string{}
		for _, p := range level {
			for f := range p.t.Fields() {
				name, optional, ok := jsonName(f)
				path, inner := p.path+"."+f.Name, deref(f.Type)
				switch {
				case !ok || hidden[name]:
				case name == "" && !f.IsExported() && f.Type != inner && !optional && hasFields(inner):
					return fmt.Errorf("JSON cannot set %s, a pointer to a struct that is not exported: embed the struct itself", path)
				case name == "":
					if !expanded[inner] {
						next = append(next, place{inner, path})
					}
				case names[name] != "":
					return fmt.Errorf("JSON loses %s or %s, which have one name: give one of them another, with a json tag", names[name], path)
				default:
					names[name] = path
					if err := seen.check(f.Type, path, optional); err != nil {
						return err
					}
				}
			}
		}
		for name := range names {
			hidden[name] = true
		}
		for _, p := range next {
			expanded[p.t] = true
		}
		level = next
	}
	return nil
}

// jsonName returns the name of a field in JSON, or "" for an embedded struct whose fields take
// its place. It reports false if JSON leaves the field out.
func jsonName(f reflect.StructField) (name string, optional, ok bool) {
	tag := f.Tag.Get("json")
	words := strings.Split(tag, ",")
	embedsStruct := f.Anonymous && deref(f.Type).Kind() == reflect.Struct
	if name = words[0]; name == "" && !embedsStruct {
		name = f.Name
	}
	optional = slices.Contains(words[1:], "omitempty") || slices.Contains(words[1:], "omitzero")
	return name, optional, tag != "-" && (f.IsExported() || embedsStruct)
}

func hasFields(t reflect.Type) bool {
	return slices.ContainsFunc(reflect.VisibleFields(t), reflect.StructField.IsExported)
}

// checkPromotion finds a struct that has its MarshalJSON or MarshalText from an embedded
// field, such as a time.Time. That method encodes only the field.
func checkPromotion(t reflect.Type, path string) error {
	if t.Kind() != reflect.Struct || !encodesItself(t) || declaresMarshaler(t) {
		return nil
	}
	var embedded, lost *reflect.StructField
	for f := range t.Fields() {
		if name, _, ok := jsonName(f); f.Anonymous && embedded == nil && encodesItself(deref(f.Type)) {
			embedded = &f
		} else if ok && lost == nil && (name != "" || hasFields(deref(f.Type))) {
			lost = &f
		}
	}
	switch {
	case embedded == nil:
		return nil
	case lost == nil:
		return checkPromotion(deref(embedded.Type), path+"."+embedded.Name)
	}
	return fmt.Errorf("JSON loses %s.%s, because the embedded %v encodes the whole struct: give the embedded field a name", path, lost.Name, embedded.Type)
}

// declaresMarshaler reports whether t has a marshaling method of its own. Package reflect does
// not tell, but the compiler generates a promoted method, and gives it no source file.
func declaresMarshaler(t reflect.Type) bool {
	written := func(m reflect.Method, ok bool) bool {
		if !ok {
			return false
		}
		file, _ := runtime.FuncForPC(m.Func.Pointer()).FileLine(m.Func.Pointer())
		return file != "<autogenerated>"
	}
	// The names are constants, or the linker would have to keep every method of the program.
	if p := reflect.PointerTo(t); p.Implements(reflect.TypeFor[json.Marshaler]()) {
		return written(t.MethodByName("MarshalJSON")) || written(p.MethodByName("MarshalJSON"))
	}
	return written(t.MethodByName("MarshalText")) || written(reflect.PointerTo(t).MethodByName("MarshalText"))
}

func encodesItself(t reflect.Type) bool {
	p := reflect.PointerTo(t)
	return p.Implements(reflect.TypeFor[json.Marshaler]()) || p.Implements(reflect.TypeFor[encoding.TextMarshaler]())
}

func decodesItself(t reflect.Type) bool {
	p := reflect.PointerTo(t)
	return p.Implements(reflect.TypeFor[json.Unmarshaler]()) || p.Implements(reflect.TypeFor[encoding.TextUnmarshaler]())
}

func isContainer(t reflect.Type) bool {
	return t.Kind() == reflect.Pointer || t.Kind() == reflect.Slice || t.Kind() == reflect.Array || t.Kind() == reflect.Map
}

func deref(t reflect.Type) reflect.Type {
	if t.Kind() == reflect.Pointer {
		return t.Elem()
	}
	return t
}
