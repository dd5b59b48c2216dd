// Package bindings has no Go API. Its folders are shdict for other languages, which
// "make lib" builds: c is libshdict.so, and lua is shdict.lua, which calls it.
// The tests here drive both from C, from LuaJIT and from nginx.
package bindings
