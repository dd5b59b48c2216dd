// Package guide compiles the code of docs/guide.md, and runs it with the tests in testdata.
// It is a module of its own, since the guide imports libraries that the project does not need.
package guide
