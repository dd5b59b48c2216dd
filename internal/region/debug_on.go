//go:build shdictdebug

package region

// Debug reports whether a Probe works in this build.
const Debug = true
