// Package difftest holds a default zone to the answers of nginx's
// lua_shared_dict. It has only tests.
//
// A script is text, one call a line, in OpenResty's terms:
//
//	set 'Jim 8 1001 3
//	wait 1002
//	get_stale 'Jim
//
// An argument is nil, true, false, {} (a value of no storable type), a number,
// 'TEXT with percent escapes, or N*TEXT for TEXT repeated to N bytes. Times are
// in milliseconds. Both sides run the same lines and print what Lua would get
// back, so that a call's answers are equal as text or not at all.
//
// Both clocks stand still but for "wait". So expiry is compared to the
// millisecond, and the machine's load changes nothing.
//
// A transcript is a script with nginx's answer after each call. To record those
// in testdata/transcripts again:
//
//	go test -tags slow ./internal/dev/difftest -run Transcripts -record
package difftest
